package simulation_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// order is the text of a message: what its handler is to do.
type order struct {
	Job string
	// Ask ends the turn with a question at once.
	Ask bool
	// Work has a time for this agent and for each further one. An agent works, then
	// delegates the rest, and then works on for Linger.
	Work   []time.Duration
	Linger time.Duration
}

func (o order) String() string { return string(brokertest.Must(json.Marshal(o))) }

func readOrder(text string) (o order) {
	if err := json.Unmarshal([]byte(text), &o); err != nil {
		panic(err)
	}
	return o
}

// worker is one replica's handler.
type worker struct {
	history        *history
	agent, replica string
}

func (w worker) handle(ctx context.Context, task *agent.Task) error {
	h, o := w.history, readOrder(task.Text())
	r := &run{job: o.Job, user: task.User().ID(), replica: w.replica, stopped: never}
	h.record(func(now moment) { r.started, h.runs = now, append(h.runs, r) })
	defer h.record(func(now moment) { r.stopped, r.interrupted = now, ctx.Err() != nil })
	if o.Ask {
		return task.AskForInput("which one?")
	}
	if !routines.Sleep(ctx, o.Work[0]) {
		return ctx.Err()
	}
	if len(o.Work) > 1 {
		if err := w.delegate(ctx, task, order{Job: o.Job + "." + w.replica, Work: o.Work[1:]}); err != nil {
			return err
		}
		if !routines.Sleep(ctx, o.Linger) {
			return ctx.Err()
		}
	}
	return task.Reply("done")
}

// delegate passes no reason on, so that each reason in the history is about its own job.
func (w worker) delegate(ctx context.Context, task *agent.Task, o order) error {
	j := w.history.send(o.Job, callee[w.agent], "")
	_, err := task.Delegate(ctx, j.agent, a2a.Text(o.String()))
	var reason string
	if failure, ok := errors.AsType[*agent.DelegationError](err); ok {
		reason = failure.Reason
	}
	if w.history.report(j, reason); err != nil {
		return fmt.Errorf("the sub-task failed: %s", err.Error())
	}
	return nil
}
