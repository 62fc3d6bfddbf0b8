package taskrun

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"
	"go.opentelemetry.io/otel/trace"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/live"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// writer is the store's Create or Update.
type writer func(context.Context, *taskstore.Record) error

// run is one turn of a task, followed by this replica.
type run struct {
	runner    *Runner
	id, agent string
	started   time.Time
	from      int64 // the revision that it began from
	feed      *live.Feed
	exchange  *caller.Exchange
	dirty     routines.Signal
	// stored is set once the turn is this run's. Until then it may lose to another.
	stored atomic.Bool
	// takenOver says that another replica began the turn.
	takenOver bool
	// before is the task as it waited for this turn's message, if it did.
	before *taskstore.Record
	// record belongs to whichever of start, keepSaved and follow is writing.
	record taskstore.Record

	mu        sync.Mutex
	instance  string
	cancelled bool
	user      identity.Claims
	grant     taskstore.Grant
	ended     bool // the grant has
	timer     *time.Timer
}

func (r *Runner) newRun(record taskstore.Record) *run {
	turn := &record.Turn
	turn.Grant = r.grantOf(*turn)
	return &run{
		runner: r, id: record.ID, agent: record.Agent, started: turn.Started, from: record.Revision,
		feed: live.New(record.Task), dirty: routines.NewSignal(),
		record: record, instance: turn.Instance, cancelled: turn.Cancel, user: turn.User, grant: turn.Grant,
	}
}

// callFor addresses a call about a task. It still needs its request and its Sign.
func (r *Runner) callFor(record taskstore.Record, grant taskstore.Grant) (caller.Call, error) {
	call := caller.Call{Known: record.Task, Turn: grant.Turn, RequireScopes: r.cfg.Policy.RequireScopes(record.Agent)}
	var agentErr, taskErr, instanceErr error
	call.Agent, agentErr = trustcard.NewComponent(trustcard.Agent, record.Agent)
	call.Task, taskErr = trustcard.ParseTaskID(record.ID)
	call.Instance, instanceErr = trustcard.ParseInstance(record.Turn.Instance)
	return call, cmp.Or(agentErr, taskErr, instanceErr)
}

func (t *run) open(ctx context.Context, request a2a.Request) (*caller.Exchange, error) {
	call, err := t.runner.callFor(t.record, t.record.Turn.Grant)
	if err != nil {
		return nil, err
	}
	call.Request, call.Parent = request, trace.SpanContextFromContext(ctx)
	call.TurnEnded, call.Resent = t.turnEnded, t.takenOver && request.Method.Sends()
	call.Sign = func(out identity.Outgoing) (identity.Signed, error) {
		user, grant := t.authority()
		return t.runner.sign(user, grant, out)
	}
	return t.runner.calls.Open(call)
}

// start stores the turn and only then sends its request. One that cannot be
// signed or carried is never stored.
func (t *run) start(ctx context.Context, request a2a.Request, write writer) (err error) {
	r := t.runner
	if t.exchange, err = t.open(ctx, request); err != nil {
		return err
	}
	cancelled := t.cancelled // Once the run is entered, that needs the lock.
	if err = r.enter(t.id, t); err == nil {
		err = t.write(ctx, write)
	}
	if err == nil && cancelled {
		t.exchange.Cancel()
	} else if err == nil && !t.record.Turn.Grant.Renewed.IsZero() { // Its last follower may not have passed that on.
		t.exchange.Renew()
	}
	if t.stored.Store(err == nil); err == nil && !r.group.Go(t.follow) {
		err = &Interrupted{t.id, ErrStopping} // The next replica runs it, so it must not be sent again.
	}
	if err != nil {
		t.exchange.Close()
		r.leave(t.id, t)
		t.feed.Break(err)
	}
	return err
}

// write outlasts ctx: one that was cut short might have happened or not.
func (t *run) write(ctx context.Context, write writer) error {
	return t.runner.stored(write(context.WithoutCancel(ctx), &t.record))
}

// cancel asks the agent to end the task; the feed says how it did.
func (t *run) cancel() {
	t.mu.Lock()
	t.cancelled = true
	t.mu.Unlock()
	t.exchange.Cancel()
	t.dirty.Raise()
}

// follow sees the turn through, until it ends or another replica takes it over.
func (t *run) follow(ctx context.Context) {
	r, began := t.runner, time.Now()
	meter := observe.From(ctx).Meter
	meter.TaskBegan()
	defer func() {
		meter.TaskEnded(t.record.Status.State, taskwire.Get[string](t.record.Metadata, taskwire.KeyReason), time.Since(began))
	}()
	defer t.feed.Break(&Interrupted{t.id, ErrStopping})
	defer r.leave(t.id, t)
	turn, stop := context.WithCancelCause(ctx)
	defer t.endWhenRevoked()()
	defer t.limit()()
	var saver sync.WaitGroup
	saver.Go(func() { t.keepSaved(turn, stop) })
	result, err := t.exchange.Wait(turn, t.hear)
	stop(nil)
	saver.Wait()
	t.exchange.Close()
	t.catchUp()

	failure, failed := errors.AsType[*caller.Failure](err)
	switch {
	case failed && failure.State == lifecycle.Waiting && t.before != nil && !t.record.Turn.Cancel:
		// The agent did not take the message, so the task still waits for one.
		t.before.Revision = t.record.Revision
		t.record = *t.before
		if err = t.persist(ctx); err == nil {
			r.leave(t.id, t)
			t.feed.Break(failure.Refusal)
		}
	case failed:
		t.fail(failure)
		err = t.persist(ctx)
	case err == nil:
		r.settle(&t.record, result)
		err = t.persist(ctx)
	case ctx.Err() != nil: // Whoever takes over starts from here.
		_ = t.write(ctx, r.store.Update)
	}
	r.leave(t.id, t) // Before the news, so that the next turn finds its place free.
	if errors.Is(err, taskstore.ErrChanged) {
		r.mirror(ctx, t.id, t.feed)
	} else if err == nil {
		t.feed.Advance(t.record.Task)
	}
}

// fail gives the record the end that its exchange came to.
func (t *run) fail(failure *caller.Failure) {
	r, state, text := t.runner, failure.State, failure.Error()
	if !state.Ended() { // It would wait again, but is cancelled or its question is not at hand.
		state = stateOf(t.record).On(lifecycle.Abort).Next
		r.tellToStop(t.record, t.record.Turn.Grant)
	}
	switch {
	case failure.Reason == "":
		text = ""
	case failure.Reason == string(identity.Revoked) && failure.Refusal == nil:
		text = revokedText
	default:
		r.log.Warn("a task failed", zap.String("task_id", t.id), zap.String("reason", failure.Reason), zap.Error(failure))
	}
	r.fail(&t.record, state, failure.Reason, text)
}

func (t *run) hear(event a2a.Event) error {
	if event.Status != nil {
		event.Status.Status.Time = t.runner.now()
	}
	t.mu.Lock()
	t.instance = t.exchange.Instance().String()
	t.mu.Unlock()
	t.feed.Publish(event)
	t.dirty.Raise()
	return nil
}

// catchUp brings the record up to what has been heard. The task is read first:
// one that is stored as working must name its replica.
func (t *run) catchUp() {
	t.record.Task = t.feed.Snapshot()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.record.Turn.Instance, t.record.Turn.Cancel = t.instance, t.cancelled
}

// keepSaved stores progress, many changes in one write. Losing some is no harm,
// since the agent is asked for the whole task after a takeover. It renews the
// grant too, since a record has one writer at a time.
func (t *run) keepSaved(ctx context.Context, stop context.CancelCauseFunc) {
	if !routines.Sleep(ctx, firstSave) {
		return
	}
	renewal := time.NewTimer(t.untilRenewal())
	defer renewal.Stop()
	// While resting, changes wait in the signal.
	dirty, rested := t.dirty, (<-chan time.Time)(nil)
	for ctx.Err() == nil {
		var err error
		select {
		case <-ctx.Done():
		case <-rested:
			dirty, rested = t.dirty, nil
		case <-renewal.C:
			var pause time.Duration
			pause, err = t.renew(ctx)
			renewal.Reset(pause)
		case <-dirty:
			began := time.Now()
			t.catchUp()
			err = t.write(ctx, t.runner.store.Update)
			dirty, rested = nil, time.After(max(saveInterval, saveShare*time.Since(began)))
		}
		if errors.Is(err, taskstore.ErrChanged) {
			stop(err)
		} else if err != nil {
			t.dirty.Raise()
		}
	}
}

// persist stores the end of the turn, for as long as that takes. Clients are not
// kept waiting that long, and are never told of an end that is not stored.
func (t *run) persist(ctx context.Context) error {
	impatient := time.AfterFunc(taskstore.Timeout, func() { t.feed.Break(&Interrupted{t.id, ErrStore}) })
	defer impatient.Stop()
	return backoff.Retry(func() error {
		err := t.write(ctx, t.runner.store.Update)
		if errors.Is(err, taskstore.ErrChanged) {
			return backoff.Permanent(err)
		}
		return err
	}, backoff.WithContext(backoff.NewExponentialBackOff(backoff.WithMaxElapsedTime(0), backoff.WithMaxInterval(beatInterval)), ctx))
}
