package agent

import (
	"fmt"
	"slices"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// stream is one caller's numbered sequence of replies.
type stream struct {
	path    identity.ReplyPath
	seq     uint64
	id      a2a.RequestID
	version a2a.Version
	method  a2a.Method
}

func newStream(req request) *stream {
	return &stream{path: req.Replies(), id: req.rpc.ID, version: req.rpc.Version, method: req.rpc.Method}
}

func (s *stream) marshal(event a2a.Event) ([]byte, error) {
	return a2a.Response{ID: s.id, Event: event}.Marshal(s.version, s.method)
}

// The methods below need the record's lock, except for heartbeat.

// streamOf returns the stream that a request goes on with. A cancel under a
// JSON-RPC id of its own expects an answer of its own. With trust off there is
// no reply key, so that id is all that tells two followers apart.
func (r *record) streamOf(req request) *stream {
	anyID := req.rpc.Method != a2a.CancelTask && req.User().Verified()
	for _, s := range r.streams {
		if s.path.Same(req.Replies()) && (anyID || s.id == req.rpc.ID) {
			return s
		}
	}
	return nil
}

func (r *record) join(req request) *stream {
	if s := r.streamOf(req); s != nil {
		return s
	}
	if len(r.streams) == maxStreams { // The first is the caller that began the turn.
		r.streams = slices.Delete(r.streams, 1, 2)
	}
	r.streams = append(r.streams, newStream(req))
	return r.streams[len(r.streams)-1]
}

// attach has a request follow the task, starting from its state now.
func (r *record) attach(req request) { r.sendState(r.join(req), r.state.Status.State.Settled()) }

// sendState sends the whole task or, if that does not fit in a message, the
// digest of its artifacts. A caller that takes no chunks is told what it lacks.
func (r *record) sendState(to *stream, final bool) {
	if r.endHold(to); !to.path.Wants(final) {
		return
	}
	task := r.state
	body, err := to.marshal(a2a.Event{Task: &task})
	if err != nil || len(body) > r.room()+replyMargin/2 {
		task.Artifacts, task.Metadata = nil, taskwire.With(task.Metadata, taskwire.KeyDigest, taskwire.Digest(task.Artifacts))
		response := a2a.Response{ID: to.id, Event: a2a.Event{Task: &task}}
		if !to.path.Wants(false) {
			response.Error = a2a.NewError(a2a.CodeServer,
				"The result does not fit in one message: name an a2aStatusTopic to get it in chunks", taskwire.ReasonIncomplete, task.ID)
		}
		body, err = response.Marshal(to.version, to.method)
	}
	if err != nil {
		r.server.member.Logger().Error("could not write a reply", zap.String("task_id", task.ID), zap.Error(err))
		return
	}
	r.server.send(to, final, body)
}

func (r *record) room() int { return r.server.member.Conn().MaxMessageBytes() - replyMargin }

// encode writes an update as our own callers want it, and checks that it can
// be carried and read.
func (r *record) encode(event a2a.Event) (*stream, []byte, error) {
	usual := &stream{id: a2a.StringID(r.state.ID), version: a2a.V1, method: a2a.SendStreamingMessage}
	body, err := usual.marshal(event)
	switch {
	case err != nil:
		err = fmt.Errorf("a data part or metadata value is not JSON: %w", err)
	case len(body) > r.room():
		err = &broker.TooLargeError{Size: len(body) + replyMargin, Limit: r.room() + replyMargin}
	case strictjson.DeeperThan(body, strictjson.MaxDepth-depthMargin):
		err = strictjson.ErrTooDeep
	}
	return usual, body, err
}

// publish applies an update and sends it to every caller, or does neither.
func (r *record) publish(event a2a.Event) error {
	if r.holdUnwritten(event) {
		return nil
	}
	usual, body, err := r.encode(event)
	if err != nil {
		return err
	}
	r.weigh(event, len(body))
	r.state.Apply(event)
	for _, to := range r.streams {
		if to == r.hold.to {
			continue
		}
		if to.id == usual.id && to.version == usual.version {
			r.server.send(to, false, body)
		} else if own, err := to.marshal(event); err == nil {
			r.server.send(to, false, own)
		}
	}
	return nil
}

func (r *record) statusEvent(status a2a.Status) a2a.Event {
	return a2a.Event{Status: &a2a.StatusUpdate{TaskID: r.state.ID, ContextID: r.state.ContextID, Status: status}}
}

// heartbeat repeats the status, so callers can tell a slow task from a dead agent.
func (r *record) heartbeat() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.turn != nil {
		_ = r.publish(r.statusEvent(r.state.Status)) // It passed the same checks before.
	}
}
