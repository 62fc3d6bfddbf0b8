package reports

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Reporter sends one replica's refusals. The first goes at once, and those that
// follow are gathered by reason.
type Reporter struct {
	member  *identity.Member
	topic   broker.Topic
	group   *routines.Group
	wake    routines.Signal
	unwatch func()
	// deniedAt is when the broker last refused a report.
	deniedAt atomic.Pointer[time.Time]

	mu      sync.Mutex
	pending map[string]Refusal // by known reason, which bounds it
}

// NewReporter returns a reporter that signs as member, until it is closed.
func NewReporter(ctx context.Context, member *identity.Member) *Reporter {
	r := &Reporter{
		member: member, topic: member.Namespace().Refusals(member.Component()),
		group: routines.NewGroup(ctx), wake: routines.NewSignal(), pending: map[string]Refusal{},
	}
	r.unwatch = member.Conn().Watch(func(e broker.Event) {
		if e.Kind == broker.PublishDenied && e.Topic == r.topic && r.deniedAt.Swap(new(member.Now())) == nil {
			member.Logger().Warn("the broker's ACL keeps refusals from being reported to gateways; all else works: load the grants that `trustmesh acl compile` writes",
				zap.Stringer("topic", r.topic))
		}
	})
	r.group.Go(r.run)
	return r
}

// Close drops what has not been sent.
func (r *Reporter) Close() {
	r.group.Stop()
	r.unwatch()
}

// Refused reports a failed check. The causes of two reasons can quote the
// message or its token, and so stay in the log.
func (r *Reporter) Refused(refusal *identity.Refusal) {
	var detail string
	if cause := refusal.Unwrap(); cause != nil && refusal.Reason != identity.Malformed && refusal.Reason != identity.TaskMismatch {
		detail = cause.Error()
	}
	r.Report(string(refusal.Reason), refusal.TaskID, detail)
}

// Report never waits for the broker. The detail must hold no secret, and none of
// a message's text.
func (r *Reporter) Report(reason, taskID, detail string) {
	reason, now := advice.For(reason).Reason, r.member.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending[reason] = Refusal{Time: now, Reason: reason, TaskID: taskID, Detail: detail, Count: r.pending[reason].Count + 1}
	r.wake.Raise()
}

func (r *Reporter) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.wake:
		}
		if denied := r.deniedAt.Load(); !r.member.Conn().Connected() || denied != nil && r.member.Now().Sub(*denied) < deniedPause {
			r.wake.Raise() // The counts go on rising meanwhile.
		} else if err := r.send(ctx, r.take()); err != nil && !errors.Is(err, broker.ErrDisconnected) && ctx.Err() == nil {
			r.member.Logger().Warn("could not report refusals", zap.Error(err))
		}
		if !routines.Sleep(ctx, sendInterval) {
			return
		}
	}
}

func (r *Reporter) take() []Refusal {
	r.mu.Lock()
	pending := r.pending
	r.pending = map[string]Refusal{}
	r.mu.Unlock()
	var refusals []Refusal
	for _, refusal := range pending {
		refusals = append(refusals, refusal.cleaned())
	}
	return refusals
}

func (r *Reporter) send(ctx context.Context, refusals []Refusal) error {
	if len(refusals) == 0 {
		return nil
	}
	body, err := strictjson.Marshal(report{rand.Text(), r.member.Instance().String(), refusals})
	if err != nil {
		return err
	}
	signature, err := r.member.SignData(purpose, body)
	if err != nil {
		return err
	}
	return r.member.Conn().Publish(ctx, broker.Message{Topic: r.topic, Properties: broker.Properties{}.With(propSignature, signature), Body: body})
}
