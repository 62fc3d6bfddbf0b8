package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

// agents are the handlers of one process.
type agents struct {
	history *history.Writer
	replica string
	runs    atomic.Int64
	tools   *bridge.Client
}

// begin records a run, even of a message that cannot be read.
func (a *agents) begin(task *agent.Task) (order history.Order, run string, err error) {
	err = json.Unmarshal([]byte(task.Text()), &order)
	run = fmt.Sprint(a.replica, ".", a.runs.Add(1))
	a.history.Add(history.Event{Kind: history.Ran, Job: order.Job, User: task.User().ID(), Replica: a.replica, Run: run, Key: task.IdempotencyKey()})
	return order, run, err
}

func (a *agents) worker(ctx context.Context, task *agent.Task) error {
	order, run, err := a.begin(task)
	if err != nil {
		return err
	}
	if order.Ask {
		return task.AskForInput("which one?")
	}
	for n := range order.Chunks {
		if n > 0 && !routines.Sleep(ctx, order.Pause) {
			return ctx.Err()
		}
		if err := task.Stream(history.Chunk(run, n)); err != nil {
			return err
		}
	}
	return nil
}

// front has worker do the job, and passes its answer on as it comes.
func (a *agents) front(ctx context.Context, task *agent.Task) error {
	order, run, err := a.begin(task)
	if err == nil && order.Tool {
		err = a.callTool(ctx, task)
	}
	if err != nil {
		return err
	}
	order.Job += "/" + run
	a.history.Add(history.Event{Kind: history.Sent, Job: order.Job, Class: history.Genuine, User: task.User().ID(), Chunks: order.Chunks})
	heard := sync.OnceFunc(func() { a.history.Add(history.Event{Kind: history.Heard, Job: order.Job}) })
	_, err = task.Call(ctx, agent.Call{Agent: "worker", Message: a2a.Message{Parts: []a2a.Part{a2a.Text(order.String())}}, OnEvent: func(e a2a.Event) error {
		heard()
		return task.Forward(e)
	}})
	return err
}

func (a *agents) callTool(ctx context.Context, task *agent.Task) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "inference://model/v1/models", nil)
	if err != nil {
		return err
	}
	response, err := a.tools.HTTP(task).Do(request)
	if err != nil {
		return err
	}
	if err := response.Body.Close(); err != nil || response.StatusCode == http.StatusOK {
		return err
	}
	return fmt.Errorf("the tool answered %s", response.Status)
}
