package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/printable"
)

// remoteTask is the upstream's task, as far as it has been passed on.
type remoteTask struct {
	a2a.Task
	route route
}

// errTurnOver stops the reading of a stream, which a server may keep open.
var errTurnOver = errors.New("the turn is over")

// remoteTurn passes one message to the upstream, and its answer back.
type remoteTurn struct {
	*proxy
	task   *agent.Task
	remote *remoteTask
	facts  []fact

	named   atomic.Bool // the upstream's task id is known
	heard   bool
	message *a2a.Message // the latest event, if it was a message
}

func (p *proxy) turn(ctx context.Context, s *session, task *agent.Task) error {
	s.remote = cmp.Or(s.remote, &remoteTask{})
	t := &remoteTurn{proxy: p, task: task, remote: s.remote, facts: s.facts}
	secrets := p.secrets(s)
	if err := t.run(ctx); err != nil {
		return errors.New(redact("the upstream failed: "+printable.Text(cmp.Or(context.Cause(ctx), err).Error()), secrets...))
	}
	if t.message != nil {
		return task.ReplyParts(t.message.Parts...)
	}
	status := t.remote.Status
	if status.Message != nil {
		m := *status.Message
		m.ReferenceTaskIDs, m.Parts, status.Message = nil, slices.Clone(m.Parts), &m
		for i := 0; status.State == a2a.StateFailed && i < len(m.Parts); i++ {
			m.Parts[i].Text = redact(m.Parts[i].Text, secrets...)
		}
	} else if status.State == a2a.StateFailed {
		status.Message = remark("the upstream failed the task, and gave no reason")
	}
	return task.EndTurn(status)
}

// release cancels an upstream task that outlives ours.
func (p *proxy) release(ctx context.Context, s *session) {
	if s.remote == nil || s.remote.ID == "" || s.remote.Status.State.Ended() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, cancelTimeout)
	defer cancel()
	err := p.clientFor(s.remote.route, s.facts).Do(ctx, a2a.Request{Method: a2a.CancelTask, TaskID: s.remote.ID}, func(a2a.Response) error { return nil })
	if fault, ok := errors.AsType[*a2a.Error](err); err != nil && (!ok || fault.Code != a2a.CodeTaskNotCancelable) {
		p.log.Warn("could not cancel a task upstream", zap.String("error", printable.Clip(redact(err.Error(), p.secrets(s)...), stderrTailBytes)))
	}
}

func (p *proxy) secrets(s *session) []string {
	return append(slices.Collect(maps.Values(p.Headers)), p.Secret, s.token)
}

func (p *proxy) clientFor(r route, facts []fact) a2ahttp.Client {
	return a2ahttp.Client{Endpoint: r.Endpoint, Header: p.header(facts), HTTP: p.client}
}

func (t *remoteTurn) run(ctx context.Context) error {
	err := t.send(ctx)
	switch {
	case errors.Is(err, errTurnOver), err == nil && t.message != nil:
		return nil
	case err == nil && !t.heard:
		return errors.New("it ended its stream without an answer")
	case err == nil, t.heard && t.remote.ID != "" && broken(err):
		return t.poll(ctx)
	case !t.heard:
		t.doubt.Raise()
	}
	return err
}

// send tries routes until one takes the message. It moves on only after an
// answer which shows that no work began.
func (t *remoteTurn) send(ctx context.Context) (first error) {
	routes := t.currentRoutes(ctx)
	if t.remote.ID != "" {
		routes = []route{t.remote.route}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	t.named.Store(t.remote.ID != "")
	ctx, stop := t.untilNamed(ctx)
	defer stop()
	for _, r := range routes {
		t.remote.route = r
		err := t.post(ctx, r)
		if t.heard {
			t.prefer(r)
		}
		if t.heard || !wrongRoute(r, err) {
			return err
		}
		first = cmp.Or(first, err)
	}
	return first
}

// post lets a stream end by itself for a moment after the turn has. That keeps
// the connection, and some servers take no next message before then.
func (t *remoteTurn) post(ctx context.Context, r route) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var closing *time.Timer
	err := t.clientFor(r, t.facts).Do(ctx, t.request(r), func(response a2a.Response) error {
		if closing != nil {
			return nil
		}
		if err := t.hear(response); !errors.Is(err, errTurnOver) {
			return err
		}
		closing = time.AfterFunc(streamGrace, cancel)
		return nil
	})
	if closing == nil {
		return err
	}
	closing.Stop()
	return errTurnOver
}

// untilNamed returns a context that outlasts a cancel for a moment, if the
// upstream has yet to say which task we would have to cancel there.
func (t *remoteTurn) untilNamed(turn context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(turn))
	unhook := context.AfterFunc(turn, func() {
		if !t.named.Load() && errors.Is(turn.Err(), context.Canceled) {
			select {
			case <-ctx.Done():
			case <-time.After(idGrace):
			}
		}
		cancel()
	})
	return ctx, func() { unhook(); cancel() }
}

// request gives the upstream no id that a client chose, so no user can name
// another's task, context or message there.
func (t *remoteTurn) request(r route) a2a.Request {
	sent := t.task.Message()
	message := a2a.Message{
		ID: t.task.IdempotencyKey(), TaskID: t.remote.ID, ContextID: cmp.Or(t.remote.ContextID, t.task.ContextKey()), Role: a2a.RoleUser,
		Parts: slices.Clone(sent.Parts), Extensions: sent.Extensions, Metadata: withoutOurKeys(sent.Metadata),
	}
	for i, part := range message.Parts {
		message.Parts[i].Metadata = withoutOurKeys(part.Metadata)
	}
	request := a2a.Request{Method: a2a.SendMessage, Message: message, Metadata: withoutOurKeys(t.task.Metadata()), AcceptedOutputModes: t.task.OutputModes()}
	if r.streams {
		request.Method = a2a.SendStreamingMessage
	} else {
		// A later turn blocks: its id is known already, and a poll could take the
		// last turn's question for a new one.
		request.ReturnImmediately = t.remote.ID == ""
	}
	return request
}

func wrongRoute(r route, err error) bool {
	if fault, ok := errors.AsType[*a2a.Error](err); ok {
		return fault.Code == a2a.CodeMethodNotFound || fault.Code == a2a.CodeVersionNotSupported || r.streams && fault.Code == a2a.CodeUnsupported
	}
	status, ok := errors.AsType[*a2ahttp.StatusError](err)
	return ok && (status.Status == http.StatusNotFound || status.Status == http.StatusMethodNotAllowed)
}

// broken reports a fault of the connection, which says nothing about the task.
func broken(err error) bool {
	if status, ok := errors.AsType[*a2ahttp.StatusError](err); ok {
		return status.Status >= http.StatusBadGateway || status.Status == http.StatusTooManyRequests
	}
	_, network := errors.AsType[net.Error](err)
	return network || errors.Is(err, io.ErrUnexpectedEOF)
}

func (t *remoteTurn) poll(ctx context.Context) error {
	client, failures := t.clientFor(t.remote.route, t.facts), 0
	t.message = nil
	for pause := firstPoll; ; pause = min(pause*3/2, longestPoll) {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
		switch err := client.Do(ctx, a2a.Request{Method: a2a.GetTask, TaskID: t.remote.ID, HistoryLength: new(0)}, t.hear); {
		case errors.Is(err, errTurnOver):
			return nil
		case err == nil:
			failures = 0
		case broken(err) && failures < maxPollFailures:
			failures++
		default:
			return err
		}
	}
}

// hear passes on one response, and returns errTurnOver after the last.
func (t *remoteTurn) hear(response a2a.Response) error {
	first := !t.heard
	t.heard = true
	if earlier := t.message; earlier != nil { // More follows, so that was no answer.
		t.message = nil
		if err := t.task.Progress(earlier.Parts...); err != nil {
			return err
		}
	}
	events := []a2a.Event{response.Event}
	var err error
	switch e := response.Event; {
	case e.Message != nil && len(e.Message.Parts) == 0:
		return errors.New("it answered with an empty message")
	case e.Message != nil:
		if t.message = e.Message; first {
			return errTurnOver
		}
		return nil
	case e.Task != nil:
		// A stream may open with the task as it was before our message.
		if first && t.remote.route.streams && e.Task.Status.State.Waiting() && sameStatus(e.Task.Status, t.remote.Status) {
			return nil
		}
		err, events = t.adopt(e.Task.ID, e.Task.ContextID), t.remote.Catchup(e.Task)
		events = append(slices.DeleteFunc(events, func(e a2a.Event) bool { return e.Status != nil }), a2a.Event{Status: &a2a.StatusUpdate{Status: e.Task.Status}})
	case e.Status != nil:
		err = t.adopt(e.Status.TaskID, e.Status.ContextID)
	case e.Artifact != nil:
		err = t.adopt(e.Artifact.TaskID, e.Artifact.ContextID)
	default:
		err = errors.New("it answered with a list of tasks")
	}
	for i := 0; err == nil && i < len(events); i++ {
		err = t.pass(events[i])
	}
	return err
}

func sameStatus(a, b a2a.Status) bool {
	return a.State == b.State && a.Time.Equal(b.Time) && a.Message.Text() == b.Message.Text()
}

func (t *remoteTurn) adopt(taskID, contextID string) error {
	switch r := t.remote; {
	case r.ID == "" && taskID == "":
		return errors.New("it answered with a task that has no id")
	case r.ID == "":
		r.ID, r.ContextID = taskID, contextID
		t.named.Store(true)
	case taskID != "" && taskID != r.ID:
		return errors.New("it answered about another task")
	}
	return context.Cause(t.task.Lifetime()) // A cancelled turn was waiting only for the id.
}

func (t *remoteTurn) pass(e a2a.Event) error {
	if e.Artifact != nil && len(e.Artifact.Artifact.Parts) == 0 {
		return nil
	}
	if e.Artifact != nil { // A server may leave the id out of some of one artifact's updates.
		e.Artifact.TaskID = t.remote.ID
	}
	before := t.remote.Status
	t.remote.Apply(e)
	switch {
	case e.Status != nil && e.Status.Status.State.Settled():
		return errTurnOver
	case e.Status != nil && sameStatus(before, e.Status.Status):
		return nil
	}
	if err := t.task.Forward(e); err != nil {
		return fmt.Errorf("its answer cannot be passed on: %w", err)
	}
	return nil
}
