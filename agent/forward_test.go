package agent_test

import (
	"context"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
)

// inTwoChunks answers with its text, and then with an exclamation mark.
func inTwoChunks(_ context.Context, task *agent.Task) error {
	if err := task.Stream(task.Text()); err != nil {
		return err
	}
	return task.Reply("!")
}

// forwardEach takes each word of its text in turn. It forwards the answer of the
// agent that the word names, and streams any other word as its own.
func forwardEach(ctx context.Context, task *agent.Task) (err error) {
	for word := range strings.FieldsSeq(task.Text()) {
		if id, text, delegated := strings.Cut(word, ":"); delegated {
			_, err = task.Call(ctx, agent.Call{Agent: id, Message: a2a.Message{Parts: []a2a.Part{a2a.Text(text)}}, OnEvent: task.Forward})
		} else {
			err = task.Stream(word)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func TestForwardingMoreThanOnceKeepsEveryAnswer(t *testing.T) {
	for name, s := range map[string]setup{"bound": {}, "base form": baseForm} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, s)
			w.serve("front", forwardEach)
			w.serve("middle", inTwoChunks)
			w.serve("back", inTwoChunks)
			for script, want := range map[string]string{
				"back:a":               "answer=a!",
				"middle:a back:b":      "answer=a! answer-2=b!",
				"back:a back:b back:c": "answer=a! answer-2=b! answer-3=c!",
				"back:a own":           "answer=a! answer-2=own",
				"my back:a own":        "answer=myown answer-2=a!",
			} {
				var got []string
				for _, artifact := range w.send("front", script).Ends(t, a2a.StateCompleted, "").Task.Artifacts {
					got = append(got, artifact.ID+"="+artifact.Text())
				}
				equal(t, script, strings.Join(got, " "), want)
			}
		})
	}
}
