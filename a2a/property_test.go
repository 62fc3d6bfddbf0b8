package a2a_test

import (
	"encoding/json"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/a2a"
)

var (
	anyID    = rapid.StringN(1, 8, -1)
	anyValue = rapid.Map(rapid.SampledFrom([]string{`null`, `1.50`, `"<é>"`, `[]`, `{}`, `{"value":[true]}`}),
		func(s string) json.RawMessage { return json.RawMessage(s) })
	anyState = rapid.SampledFrom([]a2a.State{
		a2a.StateUnknown, a2a.StateSubmitted, a2a.StateWorking, a2a.StateInputRequired, a2a.StateAuthRequired,
		a2a.StateCompleted, a2a.StateFailed, a2a.StateCanceled, a2a.StateRejected,
	})
)

func drawMetadata(t *rapid.T) a2a.Metadata {
	if rapid.Bool().Draw(t, "bare") {
		return nil
	}
	return rapid.MapOfN(anyID, anyValue, 1, 2).Draw(t, "metadata")
}

func drawPart(t *rapid.T) a2a.Part {
	name := rapid.SampledFrom([]string{"", "a.txt"}).Draw(t, "filename")
	part := rapid.SampledFrom([]a2a.Part{
		a2a.Text(rapid.String().Draw(t, "text")),
		a2a.File(name, "a/b", append([]byte{}, rapid.SliceOf(rapid.Byte()).Draw(t, "bytes")...)),
		{Kind: a2a.URLPart, URL: "https://files.test", Filename: name},
		a2a.Data(anyValue.Draw(t, "data")),
	}).Draw(t, "part")
	part.Metadata = drawMetadata(t)
	return part
}

var anyParts = rapid.SliceOfN(rapid.Custom(drawPart), 1, 3)

func drawMessage(t *rapid.T) a2a.Message {
	return a2a.Message{
		ID: anyID.Draw(t, "id"), ContextID: anyID.Draw(t, "context"), Parts: anyParts.Draw(t, "parts"), Metadata: drawMetadata(t),
		Role: rapid.SampledFrom([]a2a.Role{a2a.RoleUser, a2a.RoleAgent}).Draw(t, "role"),
	}
}

func drawUpdate(t *rapid.T) a2a.Event {
	if rapid.IntRange(0, 2).Draw(t, "kind") == 0 {
		status := a2a.Status{State: anyState.Draw(t, "state"), Time: time.UnixMilli(rapid.Int64Range(0, 4e12).Draw(t, "time")).UTC()}
		if rapid.Bool().Draw(t, "remark") {
			status.Message = new(drawMessage(t))
		}
		return a2a.Event{Status: &a2a.StatusUpdate{TaskID: "t", Status: status}}
	}
	// Few ids, names and texts, so that replacements often resemble what they replace.
	parts := rapid.OneOf(anyParts, rapid.SliceOfN(rapid.SampledFrom([]a2a.Part{a2a.Text("x"), a2a.File("a", "", []byte("x")), a2a.File("b", "", []byte("x"))}), 1, 2))
	return a2a.Event{Artifact: &a2a.ArtifactUpdate{TaskID: "t", Append: rapid.Bool().Draw(t, "append"), Artifact: a2a.Artifact{
		ID: rapid.SampledFrom([]string{"a", "b"}).Draw(t, "artifact"), Name: rapid.SampledFrom([]string{"draft", "final"}).Draw(t, "name"),
		Parts: parts.Draw(t, "parts"),
	}}}
}

func advance(t *rapid.T, task *a2a.Task) *a2a.Task {
	for _, update := range rapid.SliceOfN(rapid.Custom(drawUpdate), 0, 6).Draw(t, "updates") {
		task.Apply(update)
	}
	return task
}

func newTask() *a2a.Task { return &a2a.Task{ID: "t", Status: a2a.Status{State: a2a.StateSubmitted}} }

func TestRequestsRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		request := a2a.Request{
			Version: rapid.SampledFrom(versions).Draw(t, "version"), ID: a2a.StringID(anyID.Draw(t, "id")), Method: a2a.SendMessage,
			Message: drawMessage(t), ReturnImmediately: rapid.Bool().Draw(t, "now"), Metadata: drawMetadata(t),
		}
		body, err := request.Marshal()
		wantEqual(t, err, nil)
		read, fault := a2a.ParseRequest(body)
		wantEqual(t, fault, nil)
		wantEqual(t, read, request)
	})
}

func TestResponsesRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, event := range []a2a.Event{drawUpdate(t), {Message: new(drawMessage(t))}, {Task: advance(t, newTask())}} {
			response := a2a.Response{ID: "1", Event: event}
			method := rapid.SampledFrom([]a2a.Method{a2a.SendMessage, a2a.GetTask, a2a.CancelTask, a2a.SubscribeToTask}).Draw(t, "method")
			body, err := response.Marshal(rapid.SampledFrom(versions).Draw(t, "version"), method)
			wantEqual(t, err, nil)
			read, err := a2a.ParseResponse(body)
			wantEqual(t, err, nil)
			wantEqual(t, read, response)
		}
	})
}

func TestCatchupReachesAnyLaterSnapshot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		behind := advance(t, newTask())
		later := advance(t, behind.Clone())
		for _, update := range behind.Catchup(later) {
			behind.Apply(update)
		}
		behind.Status.Time = later.Status.Time // A new time alone is no news.
		wantEqual(t, behind, later)
		wantEqual(t, behind.Catchup(later), nil)
	})
}

func TestCatchupSendsOnlyTheMissingParts(t *testing.T) {
	with := func(parts ...a2a.Part) *a2a.Task {
		return &a2a.Task{ID: "t", Artifacts: []a2a.Artifact{{ID: "a", Parts: parts}}}
	}
	wantEqual(t, with(a2a.Text("1")).Catchup(with(a2a.Text("1"), a2a.Text("2"))), []a2a.Event{
		{Artifact: &a2a.ArtifactUpdate{TaskID: "t", Append: true, Artifact: with(a2a.Text("2")).Artifacts[0]}},
	})
}

func TestCatchupReplacesWhatWasRenamed(t *testing.T) {
	with := func(name, filename string) *a2a.Task {
		return &a2a.Task{Artifacts: []a2a.Artifact{{ID: "a", Name: name, Parts: []a2a.Part{a2a.File(filename, "", []byte("x"))}}}}
	}
	for _, later := range []*a2a.Task{with("final", "a"), with("draft", "b")} {
		wantEqual(t, with("draft", "a").Catchup(later), []a2a.Event{{Artifact: &a2a.ArtifactUpdate{Artifact: later.Artifacts[0]}}})
	}
}

func TestClonesDoNotShareUpdates(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		one := advance(t, newTask())
		other := one.Clone()
		before, _ := json.Marshal(advance(t, one))
		advance(t, other)
		after, err := json.Marshal(one)
		wantJSON(t, after, err, string(before))
	})
}

func TestTaskText(t *testing.T) {
	task := newTask()
	wantEqual(t, task.Text(), "")
	task.Status.Message = &a2a.Message{Parts: []a2a.Part{a2a.Text("why")}}
	task.Artifacts = []a2a.Artifact{{Parts: []a2a.Part{a2a.Data([]byte(`1`))}}}
	wantEqual(t, task.Text(), "why")
	task.Artifacts = append(task.Artifacts, a2a.Artifact{Parts: []a2a.Part{a2a.Text("o"), a2a.Text("ne")}}, a2a.Artifact{Parts: []a2a.Part{a2a.Text("two")}})
	wantEqual(t, task.Text(), "one\ntwo")
}
