package gateway

import (
	"cmp"
	"net/http"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

type plainQuestion struct {
	address
	Question  string `json:"question"`
	TaskID    string `json:"task_id"`
	ContextID string `json:"context_id"`
	Streaming bool   `json:"streaming"`
}

type plainAnswer struct {
	Answer    string    `json:"answer"`
	TaskID    string    `json:"task_id"`
	ContextID string    `json:"context_id"`
	State     a2a.State `json:"state"`
}

type plainChunk struct {
	Chunk  string `json:"chunk"`
	TaskID string `json:"task_id"`
}

func parsePlainCall(c call) (*invocation, error) {
	q, err := decode[plainQuestion](c.body)
	switch {
	case err != nil:
		return nil, err
	case q.Question == "":
		return nil, badRequest(`the request needs a question, as in {"question":"…"}`)
	case max(len(q.TaskID), len(q.ContextID)) > maxIDBytes:
		return nil, badRequest("a task_id or context_id has more than %d bytes", maxIDBytes)
	case q.Streaming && !c.streams:
		return nil, badRequest("a plain call streams only on the socket: over HTTP, use A2A's SendStreamingMessage")
	}
	args := a2ahttp.NewSend(a2a.SendMessage, q.Question)
	if args.Message.TaskID, args.Message.ContextID = q.TaskID, q.ContextID; q.Streaming {
		args.Method = a2a.SendStreamingMessage
	}
	var task *a2a.Task
	return &invocation{key: opPlainCall, address: q.address, args: args, reply: func(r result) error {
		if task = cmp.Or(r.event.Task, task); r.event.Task == nil {
			task.Apply(r.event)
		}
		switch e := r.event; {
		case e.Status != nil && endsTurn(e):
			task.Metadata = e.Status.Metadata
		case e.Artifact != nil:
			return sendTo(c, plainChunk{e.Artifact.Artifact.Text(), task.ID}, false)
		case e.Status != nil:
			return nil
		case !endsTurn(e): // The first chunk is empty, and gives the id to cancel by.
			return sendTo(c, plainChunk{TaskID: task.ID}, false)
		}
		return sendAnswer(c, task)
	}}, nil
}

func sendAnswer(c call, task *a2a.Task) error {
	answer := plainAnswer{task.Text(), task.ID, task.ContextID, task.Status.State}
	switch remark := task.Status.Message.Text(); {
	case answer.State.Waiting():
		answer.Answer = cmp.Or(remark, answer.Answer)
	case answer.State != a2a.StateCompleted:
		p := newProblem(http.StatusBadGateway, "task-"+string(answer.State), "%s", cmp.Or(remark, "the task is "+string(answer.State)))
		p.TaskID, p.Reason = task.ID, taskwire.Get[string](task.Metadata, taskwire.KeyReason)
		return p
	}
	return sendTo(c, answer, true)
}
