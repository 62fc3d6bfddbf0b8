package agent

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// uptime is the clock on which callers set a request's deadline. Nobody has to
// agree with it, and it never goes back.
type uptime struct {
	began time.Time
	// slept is how far the wall clock has got ahead of the monotonic one, which
	// stands still while the machine sleeps.
	slept atomic.Int64
}

func (u *uptime) now() time.Duration {
	now := time.Now()
	running, slept := now.Sub(u.began), u.slept.Load()
	if ahead := int64(now.Round(0).Sub(u.began) - running); ahead > slept {
		u.slept.CompareAndSwap(slept, ahead)
		slept = ahead
	}
	return running + time.Duration(slept)
}

// answerPing needs no token, so it tells only what a refusal would.
func (s *server) answerPing(m broker.Message) {
	m.Properties, m.Body = m.Properties.With("userIdentityJWT", "").With("authToken", ""), nil
	_, err := s.member.Verify(m)
	if refusal, ok := errors.AsType[*identity.Refusal](err); ok {
		s.offer(refusal.Replies, "")
	}
}

// offer tells a caller how to address this replica.
func (s *server) offer(to identity.ReplyPath, request string) {
	s.signal(to, taskwire.Signal{Request: request, Offer: &taskwire.Offer{
		Replica: s.member.Instance().String(), Clock: s.uptime.now().Milliseconds(), AtMostOnce: s.mesh.cfg.AtMostOnce,
	}})
}

func (s *server) signal(to identity.ReplyPath, signal taskwire.Signal) {
	body, err := strictjson.Marshal(signal)
	if err == nil {
		s.send(&stream{path: to}, false, body, broker.Property{Name: taskwire.PropSignal, Value: taskwire.Yes})
	}
}

// late refuses a request whose caller may have given up on it.
func (s *server) late(req request) *a2a.Error {
	if req.terms.StartBy == 0 || s.uptime.now() <= req.terms.StartBy {
		return nil
	}
	return a2a.NewError(a2a.CodeServer, "The request came after its caller's deadline", taskwire.ReasonLate, req.Task().String())
}
