package agent_test

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

const smallMessage = 64 << 10

var longText = strings.Repeat("añ\"€😀\n", 20_000)

// bare is a base-form request with neither a reply key nor a status topic.
func (f forge) bare() broker.Message {
	return with(with(f.as("web", identity.Config{Settings: identity.Settings{BaseForm: true}}), "replyKey", ""), "a2aStatusTopic", "")
}

func TestAnswersInTheVersionAsked(t *testing.T) {
	f := newForge(t)
	f.serve("back", builtin.Echo)
	for _, c := range []struct{ method, message, chunk, final, state string }{
		{"SendMessage", `"role":"ROLE_USER","parts":[{"text":"hi"}]`, `"artifactUpdate":`, `"result":{"task":`, `"TASK_STATE_COMPLETED"`},
		{"message/stream", `"kind":"message","role":"user","parts":[{"kind":"text","text":"hi"}]`, `"kind":"artifact-update"`, `"kind":"task"`, `"completed"`},
	} {
		f.out.Task = trustcard.NewTaskID()
		f.out.Body = []byte(`{"jsonrpc":"2.0","id":41,"method":"` + c.method + `","params":{"message":{"messageId":"m",` + c.message + `}}}`)
		replies := f.replies(f.web.Component())
		f.publish(f.good())
		bodies := map[string]string{}
		for range 3 {
			m := brokertest.Next(t, replies)
			bodies[m.Properties.Get("replySeq")] = string(m.Body)
		}
		for seq, wants := range map[string][]string{"0": {c.final}, "1": {c.chunk}, "2": {c.final, c.state}} {
			for _, want := range append(wants, `"id":41`) {
				if !strings.Contains(bodies[seq], want) {
					t.Errorf("%s: reply %s lacks %s: %s", c.method, seq, want, bodies[seq])
				}
			}
		}
	}
}

func TestRequestWithoutKeyOrStatusTopicGetsOneReply(t *testing.T) {
	f := newForge(t)
	f.serve("back", builtin.Echo)
	replies := f.replies(f.web.Component())
	f.publish(f.bare())
	m := brokertest.Next(t, replies)
	equal(t, "topic", m.Topic, f.Namespace.Response(f.web.Component(), f.out.Task))
	equal(t, "replySeq", m.Properties.Get("replySeq"), "0")
	equal(t, "replyMAC", m.Properties.Get("replyMAC"), "")
	equal(t, "has a receipt", m.Properties.Get("receipt") != "", true)
	equal(t, "text", brokertest.Must(a2a.ParseResponse(m.Body)).Task.Text(), "hi")
}

func TestLargeResultGoesInChunks(t *testing.T) {
	w := newWorld(t, setup{maxMessageBytes: smallMessage})
	w.serve("front", builtin.Relay("back"))
	w.serve("back", func(_ context.Context, task *agent.Task) error {
		return task.ReplyParts(a2a.Text(longText), a2a.Text("\xff"), a2a.Data(json.RawMessage(`{ "b": "<\u00e9>", "a": [1.50] }`)), a2a.File("f", "", []byte{1}))
	})
	replies := w.replies(w.web.Component())
	for _, id := range []string{"back", "front"} {
		o := w.send(id, "go").Ends(t, a2a.StateCompleted, longText+"\uFFFD")
		equal(t, "streamed", o.Streamed, longText+"\uFFFD")
		final := brokertest.Must(a2a.ParseResponse(nextWhere(t, replies, onTopic("/response/")).Body)).Task
		equal(t, "digest", taskwire.Get[string](final.Metadata, taskwire.KeyDigest), taskwire.Digest(o.Task.Artifacts))
	}
}

func TestLargeResultNeedsAStatusTopic(t *testing.T) {
	f := newForge(t)
	f.serve("back", func(_ context.Context, task *agent.Task) error {
		return task.Reply(strings.Repeat("x", broker.MaxMessageBytes))
	})
	if fault := f.ask(f.bare()).Error; fault == nil || fault.Reason() != taskwire.ReasonIncomplete {
		t.Errorf("got %v, want %s", fault, taskwire.ReasonIncomplete)
	}
}

func TestFileTooLargeForAMessageFailsItsTask(t *testing.T) {
	w := newWorld(t, setup{maxMessageBytes: smallMessage})
	w.serve("back", func(_ context.Context, task *agent.Task) error {
		return task.ReplyParts(a2a.File("f", "", make([]byte, smallMessage)))
	})
	w.send("back", "go").Ends(t, a2a.StateFailed, "pass a file by URL")
}

func TestLookingAtALargeTaskLeavesItRunning(t *testing.T) {
	w := newWorld(t, setup{maxMessageBytes: smallMessage})
	g := newGate()
	w.serve("back", func(ctx context.Context, task *agent.Task) error {
		return errors.Join(task.Stream(longText), g.handle(ctx, task))
	})
	sent := make(chan broker.Message, 64)
	w.web.Wire.Tamper(func(m broker.Message) []broker.Message {
		if inBody("CancelTask")(m) {
			sent <- m
		}
		return []broker.Message{m}
	})
	call := w.web.Call(alice, "back", "go")
	turn := w.start(call)
	brokertest.Next(t, g.entered)
	w.start(about(call, a2a.SubscribeToTask)).Fails(t, taskwire.ReasonIncomplete)
	equal(t, "cancels sent", len(sent), 0)
	w.start(about(call, a2a.CancelTask)).Ends(t, a2a.StateCanceled, "")
	turn.Ends(t, a2a.StateCanceled, longText)
}
