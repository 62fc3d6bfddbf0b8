package interop_test

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	sdk "github.com/a2aproject/a2a-go/a2a"
	"github.com/a2aproject/a2a-go/a2aclient"
	"github.com/a2aproject/a2a-go/a2aclient/agentcard"

	"github.com/trustmesh/trustmesh/testenv"
)

// goClient is a2a-go, which speaks 0.3.
type goClient struct {
	*a2aclient.Client
	t    *testing.T
	ctx  context.Context
	card *sdk.AgentCard
}

// discover takes the address, and how to present the key, from the card alone.
func discover(t *testing.T, mesh *testenv.Mesh, path string) goClient {
	t.Helper()
	web := &http.Client{Transport: &http.Transport{}}
	t.Cleanup(web.CloseIdleConnections)
	card, err := agentcard.NewResolver(web).Resolve(t.Context(), mesh.GatewayURL+path)
	if err != nil {
		t.Fatal(err)
	}
	credentials := a2aclient.NewInMemoryCredentialsStore()
	for scheme := range card.SecuritySchemes {
		credentials.Set("session", scheme, a2aclient.AuthCredential(mesh.APIKey))
	}
	client, err := a2aclient.NewFromCard(t.Context(), card,
		a2aclient.WithJSONRPCTransport(web), a2aclient.WithInterceptors(&a2aclient.AuthInterceptor{Service: credentials}))
	if err != nil {
		t.Fatal(err)
	}
	return goClient{client, t, a2aclient.WithSessionID(t.Context(), "session"), card}
}

func message(parts ...sdk.Part) *sdk.MessageSendParams {
	return &sdk.MessageSendParams{Message: sdk.NewMessage(sdk.MessageRoleUser, parts...)}
}

func say(text string) *sdk.MessageSendParams { return message(sdk.TextPart{Text: text}) }

func answer(id sdk.TaskID, text string) *sdk.MessageSendParams {
	params := say(text)
	params.Message.TaskID = id
	return params
}

func atOnce(text string) *sdk.MessageSendParams {
	params := say(text)
	params.Config = &sdk.MessageSendConfig{Blocking: new(false)}
	return params
}

func (c goClient) send(params *sdk.MessageSendParams) *sdk.Task {
	c.t.Helper()
	result, err := c.SendMessage(c.ctx, params)
	task, ok := result.(*sdk.Task)
	if err != nil || !ok {
		c.t.Fatalf("got %#v, %v", result, err)
	}
	return task
}

func textOf(parts sdk.ContentParts) (text string) {
	for _, part := range parts {
		if p, ok := part.(sdk.TextPart); ok {
			text += p.Text
		}
	}
	return text
}

// summary is a task's state, its result and its agent's remark.
func summary(task *sdk.Task) string {
	words := []string{string(task.Status.State)}
	for _, artifact := range task.Artifacts {
		words = append(words, textOf(artifact.Parts))
	}
	if task.Status.Message != nil {
		words = append(words, textOf(task.Status.Message.Parts))
	}
	return strings.Join(words, ": ")
}

// read puts a stream's events in words, calling onTask at the first.
func (c goClient) read(stream iter.Seq2[sdk.Event, error], onTask func()) (events []string) {
	c.t.Helper()
	for event, err := range stream {
		switch e := event.(type) {
		case *sdk.Task:
			events = append(events, summary(e))
			onTask()
		case *sdk.TaskStatusUpdateEvent:
			events = append(events, summary(&sdk.Task{Status: e.Status})+map[bool]string{true: " (final)"}[e.Final])
		case *sdk.TaskArtifactUpdateEvent:
			events = append(events, map[bool]string{true: "+"}[e.Append]+textOf(e.Artifact.Parts))
		default:
			c.t.Fatalf("got %#v, %v", event, err)
		}
	}
	return events
}

func want[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %#v\nwant %#v", got, want)
	}
}

func TestGoClientDiscoversAgents(t *testing.T) {
	t.Parallel()
	mesh := startMesh(t)
	for path, name := range map[string]string{"/a2a/clerk": "clerk", "/a2a/clerk/": "clerk", "": "echo", "/": "echo"} {
		c := discover(t, mesh, path)
		want(t, []string{c.card.Name, c.card.URL}, []string{name, mesh.GatewayURL + "/a2a/" + name})
		want(t, []bool{c.card.Capabilities.Streaming, c.card.Capabilities.PushNotifications}, []bool{true, false})
		want(t, summary(c.send(say("tea"))), map[string]string{"clerk": "completed: one tea", "echo": "completed: tea"}[name])
	}
}

func TestGoClientSendsEveryKindOfPart(t *testing.T) {
	t.Parallel()
	c := discover(t, startMesh(t), "/a2a/echo")
	parts := sdk.ContentParts{
		sdk.TextPart{Text: "naïve \"🧾\"\n", Metadata: map[string]any{"lang": "en"}},
		sdk.FilePart{File: sdk.FileBytes{FileMeta: sdk.FileMeta{Name: "a.bin", MimeType: "application/octet-stream"}, Bytes: "AP/+gA=="}},
		sdk.FilePart{File: sdk.FileURI{FileMeta: sdk.FileMeta{Name: "b.pdf", MimeType: "application/pdf"}, URI: "urn:example:b"}},
		sdk.DataPart{Data: map[string]any{"total": 12.5, "lines": []any{"tea", nil}}},
	}
	sent := c.send(message(parts...))
	stored, err := c.GetTask(c.ctx, &sdk.TaskQueryParams{ID: sent.ID})
	if err != nil {
		t.Fatal(err)
	}
	want(t, []sdk.ContentParts{sent.Artifacts[0].Parts, stored.Artifacts[0].Parts, stored.History[0].Parts}, []sdk.ContentParts{parts, parts, parts})
}

func TestGoClientStreamsAndContinues(t *testing.T) {
	t.Parallel()
	c := discover(t, startMesh(t), "/a2a/clerk")
	want(t, c.read(c.SendStreamingMessage(c.ctx, say("count")), func() {}),
		[]string{"submitted", "working", "working: counting", "one ", "+two ", "+three", "completed (final)"})
	want(t, c.read(c.SendStreamingMessage(c.ctx, say("order")), func() {}), []string{"submitted", "working", "input-required: Which size? (final)"})
	want(t, summary(c.send(say("fail"))), "failed: out of paper")

	asked := c.send(say("order"))
	want(t, summary(asked), "input-required: Which size?")
	done := c.send(answer(asked.ID, "large"))
	want(t, []string{summary(done), string(done.ID), done.ContextID}, []string{"completed: one large", string(asked.ID), asked.ContextID})
	stored, err := c.GetTask(c.ctx, &sdk.TaskQueryParams{ID: asked.ID, HistoryLength: new(2)})
	if err != nil {
		t.Fatal(err)
	}
	var history []string
	for _, m := range stored.History {
		history = append(history, string(m.Role)+": "+textOf(m.Parts))
	}
	want(t, history, []string{"agent: Which size?", "user: large"})
}

func TestGoClientResubscribesAndCancels(t *testing.T) {
	t.Parallel()
	c := discover(t, startMesh(t), "/a2a/clerk")
	held := &sdk.TaskIDParams{}
	for event, err := range c.SendStreamingMessage(c.ctx, say("hold")) {
		if err != nil {
			t.Fatal(err)
		}
		if chunk, ok := event.(*sdk.TaskArtifactUpdateEvent); ok {
			held.ID = chunk.TaskID
			break // Leaving a stream does not end its task.
		}
	}
	want(t, c.read(c.ResubscribeToTask(c.ctx, held), func() { c.send(say("release")) }), []string{"working: held, ", "+then released", "completed (final)"})
	want(t, c.read(c.ResubscribeToTask(c.ctx, held), func() {}), []string{"completed: held, then released"})

	unwanted := &sdk.TaskIDParams{ID: c.send(atOnce("wait")).ID}
	events := c.read(c.ResubscribeToTask(c.ctx, unwanted), func() {
		if task, err := c.CancelTask(c.ctx, unwanted); err != nil || summary(task) != "canceled" {
			t.Fatalf("got %+v, %v", task, err)
		}
	})
	want(t, slices.Index(events, "canceled (final)"), len(events)-1)
}

func TestGoClientGetsItsOwnErrors(t *testing.T) {
	t.Parallel()
	c := discover(t, startMesh(t), "/a2a/clerk")
	ended := c.send(say("tea")).ID
	is := func(kind error) func(any, error) {
		return func(_ any, err error) {
			t.Helper()
			if !errors.Is(err, kind) {
				t.Errorf("got %v, want %v", err, kind)
			}
		}
	}
	first := func(stream iter.Seq2[sdk.Event, error]) (sdk.Event, error) {
		for event, err := range stream {
			return event, err
		}
		return nil, errors.New("the stream is empty")
	}
	is(sdk.ErrTaskNotFound)(c.GetTask(c.ctx, &sdk.TaskQueryParams{ID: "none"}))
	is(sdk.ErrTaskNotFound)(first(c.ResubscribeToTask(c.ctx, &sdk.TaskIDParams{ID: "none"})))
	is(sdk.ErrTaskNotFound)(first(c.SendStreamingMessage(c.ctx, answer("none", "large"))))
	is(sdk.ErrTaskNotCancelable)(c.CancelTask(c.ctx, &sdk.TaskIDParams{ID: ended}))
	is(sdk.ErrUnsupportedOperation)(c.SendMessage(c.ctx, answer(ended, "large")))
	is(sdk.ErrInvalidParams)(c.SendMessage(c.ctx, message()))
	is(sdk.ErrPushNotificationNotSupported)(c.GetTaskPushConfig(c.ctx, &sdk.GetTaskPushConfigParams{TaskID: ended}))
	if _, err := c.SendMessage(t.Context(), say("no session, so no key")); err == nil || !strings.Contains(err.Error(), "401") {
		t.Errorf("without a key: %v", err)
	}
}
