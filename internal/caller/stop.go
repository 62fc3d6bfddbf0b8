package caller

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Abandon cancels the task in the background, for a caller that has left Wait.
func (e *Exchange) Abandon() {
	e.Cancel()
	started := e.client.group.Go(func(ctx context.Context) {
		defer e.Close()
		_, _ = e.Wait(ctx, nil) // Nobody is left to tell.
	})
	if !started {
		e.Close()
	}
}

// giveUp closes the exchange, and tells each replica that may be working that
// nobody is listening.
func (e *Exchange) giveUp(failure *Failure) *Failure {
	failure = e.settle(failure)
	observe.Fail(e.span, failure.Reason)
	e.client.stopping.Add(1) // Or the client could look idle in between.
	defer e.client.stopped()
	e.Close()
	if !e.mustStop(failure) {
		return failure
	}
	call := e.call
	call.Request.Metadata = e.follows()
	for _, call.Instance = range e.holders() {
		e.client.Stop(call)
	}
	return failure
}

// mustStop is false for one who only looks at a task. A revoked agent gets no
// further token, and one that signs its replies hears of a revocation itself.
func (e *Exchange) mustStop(failure *Failure) bool {
	switch {
	case !failure.effects.Has(lifecycle.Stop), !e.call.ownsTurn(), failure.Reason == taskwire.ReasonNotAllowed, e.agentRevoked():
		return false
	case e.unsigned:
		return !e.cancelSent && failure.Refusal == nil
	}
	return failure.event != lifecycle.Revoke
}

// holders are the replicas that may have the task. The zero one stands for any.
func (e *Exchange) holders() []trustcard.Instance {
	if e.acked || e.instance != (trustcard.Instance{}) {
		return []trustcard.Instance{e.instance}
	}
	replicas := e.delivery.unansweredAt()
	if e.call.Resent || slices.Contains(replicas, trustcard.Instance{}) {
		return []trustcard.Instance{{}}
	}
	return replicas
}

// Stop cancels a call's task in the background: at its replica or, if that is not
// known, at each. A cancel that is lost is sent again for a while. After that the
// task lapses with its token.
func (c *Client) Stop(call Call) {
	call.Request = a2a.Request{Method: a2a.CancelTask, Metadata: call.Request.Metadata}
	call.TurnEnded, call.Resent = nil, false
	replicas := []trustcard.Instance{call.Instance}
	cards := c.member.Registry().CardsOf(call.Agent)
	if call.Instance == (trustcard.Instance{}) && len(cards) > 0 && !c.unsigned(call.Agent) {
		replicas = nil
		for _, card := range cards[:min(len(cards), maxStrays)] {
			replicas = append(replicas, card.Instance)
		}
	}
	for _, call.Instance = range replicas {
		c.goStop(call)
	}
}

func (c *Client) goStop(call Call) {
	c.stopping.Add(1)
	started := c.group.Go(func(ctx context.Context) {
		defer c.stopped()
		if err := c.cancelTask(ctx, call); err != nil {
			c.member.Logger().Warn("could not tell an agent that its task has ended", zap.Stringer("task_id", call.Task), zap.Error(err))
		}
	})
	if !started {
		c.stopped()
	}
}

func (c *Client) stopped() {
	c.stopping.Add(-1)
	c.idle.Wake()
}

// cancelTask waits for the broker first, so that an outage uses up no repeats.
func (c *Client) cancelTask(ctx context.Context, call Call) error {
	for began := time.Now(); !c.member.Conn().Connected() && time.Since(began) < longSilence; {
		if !routines.Sleep(ctx, reorderWindow) {
			return nil
		}
	}
	e, err := newExchange(c, call)
	if err != nil {
		return err
	}
	if e.unsigned { // Its answer could not be told from another call's.
		return e.publish(ctx, e.first.Message)
	}
	if err := c.add(e); err != nil {
		return err
	}
	defer e.Close()
	ctx, cancel := context.WithTimeout(ctx, c.cfg.AckTimeout)
	defer cancel()
	_, _ = e.Wait(ctx, nil) // Nobody is left to tell.
	return nil
}

// stopStray cancels the copy of the task that a repeat may have started on another
// replica. The cancel may be lost too, so it goes again while the copy is heard from.
func (e *Exchange) stopStray(ctx context.Context, replica trustcard.Instance, now time.Time) {
	last, known := e.strays[replica]
	if now.Sub(last) < firstRepeat || !known && len(e.strays) >= maxStrays || replica == (trustcard.Instance{}) {
		return
	}
	if e.strays == nil {
		e.strays = map[trustcard.Instance]time.Time{}
	}
	e.strays[replica] = now
	e.followUp(ctx, a2a.CancelTask, replica)
}
