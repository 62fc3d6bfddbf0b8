package gateway

import (
	"encoding/json"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

// workspaceRequest starts the body of /api/v1/agents and /api/v1/tasks.
type workspaceRequest struct {
	Operation string `json:"operation"`
	Workspace string `json:"workspace"`
	Agent     string `json:"agent"`
}

func (w workspaceRequest) invocation(kind serviceName) *invocation {
	return &invocation{key: operationKey(string(kind) + ":" + w.Operation), address: address{w.Workspace, w.Agent}}
}

type agentsAnswer struct {
	Agents []listedAgent `json:"agents,omitzero"`
	Agent  *listedAgent  `json:"agent,omitzero"`
}

func parseAgentsRequest(c call) (*invocation, error) {
	request, err := decode[workspaceRequest](c.body)
	in := request.invocation(agentsService)
	if err == nil && in.key == opAgentsGet && request.Agent == "" && c.Flow == "" {
		err = badRequest("get needs an agent: its id")
	}
	in.reply = func(r result) error {
		if in.key == opAgentsGet {
			return sendTo(c, agentsAnswer{Agent: &r.agents[0]}, true)
		}
		return sendTo(c, agentsAnswer{Agents: r.agents}, true)
	}
	return in, err
}

type tasksRequest struct {
	workspaceRequest
	TaskID       string `json:"task_id"`
	ContextID    string `json:"context_id"`
	State        string `json:"state"`
	UpdatedSince string `json:"updated_since"`
	PageSize     int    `json:"page_size"`
	PageToken    string `json:"page_token"`
}

func (r tasksRequest) query() (q a2a.TaskQuery, err error) {
	q = a2a.TaskQuery{ContextID: r.ContextID, PageSize: r.PageSize, PageToken: r.PageToken}
	if r.PageSize < 0 || r.PageSize > a2a.MaxPageSize {
		return q, badRequest("page_size must be from 1 to %d", a2a.MaxPageSize)
	}
	if r.State != "" {
		if q.State, err = a2a.ParseState(r.State); err != nil {
			return q, badRequest("%v", err)
		}
	}
	if r.UpdatedSince != "" {
		if q.UpdatedSince, err = time.Parse(time.RFC3339, r.UpdatedSince); err != nil {
			return q, badRequest("updated_since must be a time such as 2026-01-31T12:00:00Z")
		}
	}
	return q, nil
}

func parseTasksRequest(c call) (*invocation, error) {
	request, err := decode[tasksRequest](c.body)
	if err != nil {
		return nil, err
	}
	in := request.invocation(tasksService)
	if in.args.TaskID = request.TaskID; request.TaskID == "" && (in.key == opTasksGet || in.key == opTasksCancel) {
		return nil, badRequest("%s needs a task_id", request.Operation)
	}
	in.reply = func(r result) error {
		if r.record != nil {
			view, err := inFull(*r.record)
			if err != nil {
				return err
			}
			return sendTo(c, taskAnswer{view}, true)
		}
		list := taskListAnswer{NextPageToken: r.page.NextToken, Total: r.page.Total}
		for _, record := range r.page.Records {
			list.Tasks = append(list.Tasks, summarise(record))
		}
		return sendTo(c, list, true)
	}
	in.args.Query, err = request.query()
	return in, err
}

type taskAnswer struct {
	Task taskView `json:"task"`
}

type taskListAnswer struct {
	Tasks         []taskView `json:"tasks"`
	NextPageToken string     `json:"next_page_token"`
	Total         int        `json:"total"`
}

type taskView struct {
	ID        string    `json:"id"`
	ContextID string    `json:"context_id"`
	Agent     string    `json:"agent"`
	Workspace string    `json:"workspace"`
	Owner     ownerView `json:"owner"`
	State     a2a.State `json:"state"`
	Reason    string    `json:"reason,omitzero"`
	Created   time.Time `json:"created"`
	Updated   time.Time `json:"updated"`

	// A list leaves these out.
	Answer      string          `json:"answer,omitzero"`
	Receipt     string          `json:"receipt,omitzero"`
	SignedReply string          `json:"signed_reply,omitzero"`
	Delegations json.RawMessage `json:"delegations,omitzero"`
	Chain       *link           `json:"chain,omitzero"`
	A2A         json.RawMessage `json:"a2a,omitzero"`
}

type ownerView struct {
	Subject string `json:"sub"`
	IdP     string `json:"idp,omitzero"` //nolint:revive // Identity provider is spelled IdP.
	Name    string `json:"name,omitzero"`
	Email   string `json:"email,omitzero"`
}

func summarise(r taskstore.Record) taskView {
	user := r.Turn.User
	return taskView{
		ID: r.ID, ContextID: r.ContextID, Agent: r.Agent, Workspace: r.Workspace, Owner: ownerView{user.Subject, user.IdP, user.Name, user.Email},
		State: r.Status.State, Reason: taskwire.Get[string](r.Metadata, taskwire.KeyReason), Created: r.Created, Updated: r.Status.Time,
	}
}

func inFull(r taskstore.Record) (view taskView, err error) {
	view = summarise(r)
	view.Answer, view.Delegations = r.Text(), r.Metadata[taskwire.KeyDelegations]
	view.Receipt, view.SignedReply = taskwire.Get[string](r.Metadata, taskrun.KeyReceipt), string(r.SignedReply)
	view.Chain = chainOf(r)
	view.A2A, err = r.Marshal(a2a.V1)
	return view, err
}
