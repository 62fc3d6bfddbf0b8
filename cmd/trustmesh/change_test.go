package main

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// flow keeps tasks going through a gateway and two agents. Any that fails, fails the test.
type flow struct {
	t    *testing.T
	done atomic.Int64
	end  func()
}

func (s *site) flow(gateway, issuer string) *flow {
	ending, end := context.WithCancel(s.t.Context())
	var senders sync.WaitGroup
	f := &flow{t: s.t, end: func() { end(); senders.Wait() }}
	s.t.Cleanup(f.end)
	for range 3 {
		senders.Go(func() {
			for pace := time.Tick(20 * time.Millisecond); ending.Err() == nil; <-pace {
				if err := s.checkChain(context.WithoutCancel(ending), gateway, issuer); err != nil {
					s.t.Errorf("through %s, after %d good tasks: %v", issuer, f.done.Load(), err)
					return
				}
				f.done.Add(1)
			}
		})
	}
	f.awaitMore()
	return f
}

func (f *flow) awaitMore() {
	f.t.Helper()
	target := f.done.Load() + 15
	brokertest.Until(f.t, "more tasks", func() bool { return f.done.Load() >= target || f.t.Failed() })
}

func TestKeyRotationFailsNoTask(t *testing.T) {
	s := newSite(t)
	up := s.serve("up")
	before, tasks := s.keyIDs(), s.flow(s.gateway, "web")
	rotations := map[string]*proctest.Process{}
	for _, id := range []string{"web", "iam", "planner", "whoami"} {
		rotations[id] = s.start("keys", "rotate", id, "--json")
	}
	next := map[string]string{}
	for id, p := range rotations {
		var report rotationReport
		if err := strictjson.Unmarshal([]byte(p.Output()), &report); err != nil {
			t.Fatal(err)
		}
		next[id] = report.KeyID
		up.AwaitLog(`signing with a new key	{"kid": "` + report.KeyID)
	}
	tasks.awaitMore()
	tasks.end()
	after := s.keyIDs()
	for id, kid := range next {
		if want := slices.Sorted(slices.Values(append(before[id], kid))); len(want) != 2 || !slices.Equal(after[id], want) {
			t.Errorf("%s lists %v, want its old key and its new one: %v", id, after[id], want)
		}
	}
	if strings.Contains(up.Stderr(), "refused") || strings.Contains(up.Stderr(), "dropped") {
		t.Error("a message was refused, though a repeat saved its task")
	}
	t.Logf("%d tasks", tasks.done.Load())
}

func TestANewGatewayFailsNoTaskAndTouchesNoAgent(t *testing.T) {
	t.Parallel()
	for _, broker := range []string{"embedded", "stand-alone"} {
		t.Run(broker, func(t *testing.T) {
			s := newSite(t)
			var server *proctest.Process
			if broker == "stand-alone" {
				s.useOwnBroker()
				server = s.natsServer()
			}
			up := s.serve("up")
			old := s.flow(s.gateway, "web")

			address := proctest.FreeAddress(t)
			s.add(`{type: gateway, id: gw.eu, listen: "` + address + `"}`)
			if server == nil {
				up.Signal(syscall.SIGHUP)
				up.AwaitLog("reloaded the mesh file")
			} else {
				s.compile()
				server.Signal(syscall.SIGHUP)
				server.AwaitLog("Reloaded server configuration")
			}
			s.serve("run", "gw.eu")
			added := s.flow("http://"+address, "gw.eu")
			old.awaitMore()
			old.end()
			added.end()
			if strings.Contains(up.Stderr(), "lost the broker") || strings.Contains(up.Stderr(), "refused") {
				t.Error("the change disturbed a running component")
			}
			t.Logf("%d tasks through the old gateway, %d through the new", old.done.Load(), added.done.Load())
		})
	}
}

func TestARotationWaitsForAComponentThatIsNotRunning(t *testing.T) {
	s := newSite(t)
	stop(s.serve("up"))
	_, rest, found := strings.Cut(s.start("keys", "rotate", "web").Output(), "web will sign with the key ")
	if !found {
		t.Fatal("it did not say that the key is still to come")
	}
	s.serve("up").AwaitLog(`signing with a new key	{"kid": "` + strings.Fields(rest)[0])
	s.mustServe()
}
