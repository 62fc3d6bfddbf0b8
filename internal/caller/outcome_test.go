package caller_test

import (
	"errors"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
)

func TestATaskThatFailsOnceItIsCancelledIsCanceled(t *testing.T) {
	t.Parallel()
	for _, state := range []a2a.State{a2a.StateFailed, a2a.StateRejected} {
		t.Run(string(state), func(t *testing.T) {
			s := newScript(t, caller.Config{AckTimeout: time.Minute})
			exchange, ended := brokertest.Must(s.web.Client.Open(s.call)), make(chan error, 1)
			go func() {
				_, err := exchange.Wait(t.Context(), nil)
				ended <- err
			}()
			path := s.admit(brokertest.Next(t, s.requests))
			exchange.Cancel()
			s.publish(brokertest.Must(s.back.SignReply(path, 0, true, s.body(state, ""))))
			err := brokertest.Next(t, ended)
			if failure, ok := errors.AsType[*caller.Failure](err); !ok || failure.State != lifecycle.Canceled {
				t.Errorf("the turn ended with %v, want it canceled", err)
			}
		})
	}
}

func TestTheLastReplyOfAStoppedTurnIsNoForgery(t *testing.T) {
	s := newScript(t, caller.Config{AckTimeout: time.Minute})
	turn, path := s.start()
	turn.End("access_denied", "its user lost the right")
	turn.Fails(t, "access_denied")
	brokertest.Until(t, "the cancel comes", func() bool {
		request, _ := a2a.ParseRequest(brokertest.Next(t, s.requests).Body)
		return request.Method == a2a.CancelTask
	})
	s.publish(s.final(s.back, path, "late"))

	s.call = s.web.Call(callertest.User("alice"), "back", "next") // Its answer comes after that reply.
	next := s.web.Start(t, s.call)
	brokertest.Until(t, "the next task comes", func() bool {
		m := brokertest.Next(t, s.requests)
		isNext := m.Properties.Get("taskId") == s.call.Task.String()
		if isNext {
			s.publish(s.final(s.back, s.admit(m), "done"))
		}
		return isNext
	})
	next.Ends(t, a2a.StateCompleted, "done")
	if dropped := s.web.Log.FilterMessage("dropped a reply").All(); len(dropped) > 0 {
		t.Errorf("it logged %v", dropped)
	}
}
