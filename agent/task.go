package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// Task is one turn of a task: a message, its user, and the means to answer. It
// is safe for concurrent use, and good until the handler returns.
type Task struct {
	record  *record
	request request
	ctx     context.Context
	stop    context.CancelCauseFunc
	ended   func(state a2a.State, reason string)
	history []a2a.Message
	number  int

	newest   atomic.Pointer[identity.Request]
	maxTime  time.Duration
	deadline time.Time

	// The record's lock guards these.
	replied bool
	limit   *time.Timer
	calls   map[*caller.Exchange]struct{} // the sub-tasks that are running
}

// User is who the task acts for. A long turn's token is renewed, so ask again for
// the roles and scopes that the user holds now.
func (t *Task) User() identity.User { return t.chain().User() }

// ID is the task's id. The caller chose it, so it is unique only per user and caller.
func (t *Task) ID() string { return t.request.Task().String() }

// Key is unique to the task, and the same in all its turns. Keep a task's state
// under it, and let go of that when [Task.Lifetime] ends.
func (t *Task) Key() string { return t.record.name }

// Lifetime lasts through all the task's turns. It ends when the task does, or
// when this replica stops or lets go of a task that has waited too long.
func (t *Task) Lifetime() context.Context { return t.record.life }

// Metadata is what the caller sent beside the message. Nobody has checked it.
func (t *Task) Metadata() a2a.Metadata {
	metadata := maps.Clone(t.request.rpc.Metadata)
	delete(metadata, taskwire.KeyFollows)
	return metadata
}

// OutputModes are the media types that the caller accepts. None means any.
func (t *Task) OutputModes() []string { return slices.Clone(t.request.rpc.AcceptedOutputModes) }

// Message is what the caller sent.
func (t *Task) Message() a2a.Message { return t.request.rpc.Message }

// Text is the text of the message.
func (t *Task) Text() string { return t.request.rpc.Message.Text() }

// History returns the messages of earlier turns, the agent's questions included.
func (t *Task) History() []a2a.Message { return slices.Clone(t.history) }

// ContextKey names the conversation that the task belongs to. Keep conversation
// state under it and not under the message's context id: another user or caller
// who sends the same id gets another key.
func (t *Task) ContextKey() string { return t.request.scoped(t.record.contextID) }

// IdempotencyKey is the same wherever this message runs. A replica runs a
// message once, but if its acknowledgement is lost, a repeat may reach another
// replica, unless [Config.AtMostOnce] is set. Pass the key to whatever must not
// happen twice.
func (t *Task) IdempotencyKey() string { return t.request.idempotencyKey }

// Stream adds text to the task's answer, and sends it to the caller now.
func (t *Task) Stream(text string) error { return t.answer([]a2a.Part{a2a.Text(text)}, false) }

// Reply adds the last of the answer. The task completes when the handler returns.
func (t *Task) Reply(text string) error { return t.ReplyParts(a2a.Text(text)) }

// ReplyParts is [Task.Reply] for files and data as well as text.
func (t *Task) ReplyParts(parts ...a2a.Part) error { return t.answer(parts, true) }

func (t *Task) answer(parts []a2a.Part, last bool) error {
	id := "answer"
	if t.number > 1 {
		id += "-" + strconv.Itoa(t.number)
	}
	return t.locked(func() error {
		id := t.record.artifacts.idFor(source{id: id, own: true}, &t.record.state)
		err := t.addArtifact(a2a.ArtifactUpdate{Artifact: a2a.Artifact{ID: id, Parts: parts}, Append: t.replied, LastChunk: last})
		t.replied = t.replied || err == nil
		return err
	})
}

// Emit adds an artifact of the handler's own making or, with Append, more parts
// of one. The update needs only its artifact's id and parts.
func (t *Task) Emit(update a2a.ArtifactUpdate) error {
	return t.locked(func() error { return t.addArtifact(update) })
}

// Progress tells the caller how the work is going. It is no part of the result.
func (t *Task) Progress(parts ...a2a.Part) error {
	return t.locked(func() error {
		return t.record.publish(t.record.statusEvent(t.record.own(statusOf(a2a.StateWorking, parts))))
	})
}

// AskForInput ends the turn with a question; return its error from the handler.
// The caller's answer runs the handler again, on this replica.
func (t *Task) AskForInput(question string) error {
	return t.EndTurn(statusOf(a2a.StateInputRequired, []a2a.Part{a2a.Text(question)}))
}

// EndTurn ends the turn with any settled status, such as a rejection or that of
// a sub-task. Return its error from the handler.
func (t *Task) EndTurn(status a2a.Status) error {
	if !status.State.Settled() {
		return fmt.Errorf("a turn cannot end in the state %q", status.State)
	}
	return t.locked(func() error {
		status := t.record.own(status)
		if _, _, err := t.record.encode(t.record.statusEvent(status)); err != nil {
			return err
		}
		return &outcome{status}
	})
}

func statusOf(state a2a.State, parts []a2a.Part) a2a.Status {
	if len(parts) == 0 {
		return a2a.Status{State: state}
	}
	return a2a.Status{State: state, Message: &a2a.Message{Parts: slices.Clone(parts)}}
}

// locked runs f if this is still the task's current turn.
func (t *Task) locked(f func() error) error {
	t.record.mu.Lock()
	defer t.record.mu.Unlock()
	if t.record.turn != t {
		return context.Cause(t.ctx)
	}
	return f()
}

func (t *Task) addArtifact(update a2a.ArtifactUpdate) error {
	r := t.record
	if update.Artifact.ID == "" || len(update.Artifact.Parts) == 0 {
		return errors.New("an artifact needs an id and at least one part")
	}
	var err error
	if update.Artifact.Parts, err = asSent(update.Artifact.Parts); err != nil {
		return err
	}
	update.TaskID, update.ContextID = r.state.ID, r.state.ContextID
	return r.addInChunks(update)
}

// addInChunks halves an update until each piece fits in a message.
func (r *record) addInChunks(update a2a.ArtifactUpdate) error {
	size := taskwire.ArtifactSize(update.Artifact)
	if r.resultBytes+size > taskwire.MaxResultBytes {
		return fmt.Errorf("the task's result would pass the limit of %d bytes: return a URL instead", taskwire.MaxResultBytes)
	}
	err := r.publish(a2a.Event{Artifact: &update})
	if err == nil {
		r.resultBytes += size
		return nil
	}
	first, second := update, update
	first.Artifact.Parts, second.Artifact.Parts = halve(update.Artifact.Parts)
	if _, tooLarge := errors.AsType[*broker.TooLargeError](err); !tooLarge || len(first.Artifact.Parts) == 0 {
		return err
	}
	first.LastChunk, second.Append = false, true
	if err := r.addInChunks(first); err != nil {
		return err
	}
	return r.addInChunks(second)
}

// halve splits a list of parts, or a lone text. Anything else has no first half.
func halve(parts []a2a.Part) (first, second []a2a.Part) {
	text := parts[0].Text
	if len(parts) > 1 || parts[0].Kind != a2a.TextPart || len(text) < replyMargin {
		return parts[:len(parts)/2], parts[len(parts)/2:]
	}
	middle := len(text) / 2
	for !utf8.RuneStart(text[middle]) {
		middle--
	}
	head, tail := parts[0], parts[0]
	head.Text, tail.Text = text[:middle], text[middle:]
	return []a2a.Part{head}, []a2a.Part{tail}
}

// asSent copies parts into the form in which a caller will read them, so that
// both sides compute the same digest, whatever the handler does with its own.
func asSent(parts []a2a.Part) ([]a2a.Part, error) {
	parts = slices.Clone(parts)
	for i := range parts {
		p := &parts[i]
		p.Text, p.URL, p.Bytes = strings.ToValidUTF8(p.Text, "\uFFFD"), strings.ToValidUTF8(p.URL, "\uFFFD"), slices.Clone(p.Bytes)
		if p.Kind == a2a.DataPart {
			var err error
			if p.Data, err = strictjson.Marshal(p.Data); err != nil || !utf8.Valid(p.Data) {
				return nil, errors.New("a data part does not hold valid JSON")
			}
		}
	}
	return parts, nil
}
