package simulation_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const (
	taskEvery   = 600 * time.Millisecond
	longestWork = 7 * tokenTTL / 2
	// patience is far more than any task needs, and keeps one that hangs from hanging the test.
	patience = 5 * longestWork
)

// plot is what becomes of a task on a calm network.
type plot string

const (
	finishes         plot = "is left to finish"
	asks             plot = "asks a question"
	cancelledByOwner plot = "is cancelled by its owner"
	cancelledByAdmin plot = "is cancelled by another user"
	losesRight       plot = "loses its user's right"
)

var plots = []plot{finishes, finishes, finishes, finishes, asks, cancelledByOwner, cancelledByAdmin, losesRight}

// client sees one task through.
type client struct {
	*mesh
	*task
	order order
	// interruptAfter is when the cancel comes or the right is lost.
	interruptAfter time.Duration
	blocking       bool
}

func (m *mesh) makeTasks(t *testing.T, dice *rand.Rand, over <-chan struct{}) {
	var clients sync.WaitGroup
	defer clients.Wait()
	for n := 1; ; n++ {
		select {
		case <-over:
			return
		case <-time.After(between(dice, 0, 2*taskEvery)):
			c := m.newClient(fmt.Sprint("t", n), dice)
			clients.Go(func() { c.run(t.Context()) })
		}
	}
}

func (m *mesh) newClient(name string, dice *rand.Rand) *client {
	chain := []string{front, middle, back}[max(dice.IntN(4)-1, 0):]
	t := &task{name: name, agent: chain[0], plot: plots[dice.IntN(len(plots))], cancelled: never}
	c := &client{mesh: m, task: t, order: order{Job: name + ".1", Linger: between(dice, 0, 5*time.Second)}}
	for range 1 + max(dice.IntN(len(chain)), dice.IntN(len(chain))) {
		c.order.Work = append(c.order.Work, between(dice, 0, 300*time.Millisecond))
	}
	interrupted := t.plot != finishes && t.plot != asks
	if t.long = interrupted || dice.IntN(2) == 0; t.long {
		slow := max(dice.IntN(len(c.order.Work)), dice.IntN(len(c.order.Work)))
		c.order.Work[slow] = between(dice, 5*tokenTTL/2, longestWork)
	}
	// Some come while the request is still on its way.
	within := []time.Duration{30 * time.Millisecond, time.Second, tokenTTL}[dice.IntN(3)]
	c.interruptAfter = between(dice, time.Millisecond, within)
	c.blocking = !interrupted && dice.IntN(2) == 0
	m.history.record(func(now moment) { t.began, m.history.tasks = now, append(m.history.tasks, t) })
	return c
}

func (c *client) run(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if c.plot == asks {
		if c.turn(ctx, order{Job: c.name + ".0", Ask: true}) != a2a.StateInputRequired {
			return
		}
		time.Sleep(c.interruptAfter)
	}
	var meddling sync.WaitGroup
	defer meddling.Wait()
	meddling.Go(func() { c.meddle(ctx) })
	if state := c.turn(ctx, c.order); !state.Ended() && c.plot == asks { // The agent refused the answer.
		c.cancel(ctx, c.name)
	}
}

func (c *client) meddle(ctx context.Context) {
	time.Sleep(c.interruptAfter)
	switch c.plot {
	case cancelledByOwner:
		c.cancel(ctx, c.name)
	case cancelledByAdmin:
		c.cancel(ctx, admin)
	case losesRight:
		c.regime.barred.Store(c.name, true)
	case finishes, asks:
	}
}

// turn sends one message, and follows the task until it ends or asks.
func (c *client) turn(ctx context.Context, o order) a2a.State {
	request := a2ahttp.NewSend(a2a.SendStreamingMessage, o.String())
	if c.blocking {
		request.Method = a2a.SendMessage
	}
	request.Message.TaskID = c.id
	j := c.history.send(o.Job, c.agent, "")
	last := c.do(ctx, c.name, request, false)
	c.history.report(j, last.reason)
	return last.state
}

func (c *client) cancel(ctx context.Context, user string) {
	request := a2a.Request{Method: a2a.CancelTask}
	c.history.record(func(now moment) {
		j := c.history.jobs[c.order.Job]
		request.TaskID, c.cancelled, j.ended = c.id, now, min(j.ended, now)
	})
	c.do(ctx, user, request, false)
	c.history.record(func(now moment) { c.cancelAnswered = now })
}

// do makes one request, and records every state that it shows.
func (c *client) do(ctx context.Context, user string, request a2a.Request, final bool) (last sight) {
	gateway := a2ahttp.ForGateway("http://gateway.invalid", c.agent, user)
	gateway.HTTP = c.http
	err := gateway.Do(ctx, request, func(r a2a.Response) error {
		c.history.record(func(now moment) {
			switch {
			case r.Task != nil:
				last = sight{now, r.Task.Status.State, taskwire.Get[string](r.Task.Metadata, taskwire.KeyReason), final}
				c.id = r.Task.ID
			case r.Status != nil:
				last = sight{now, r.Status.Status.State, taskwire.Get[string](r.Status.Metadata, taskwire.KeyReason), final}
			default:
				return
			}
			c.sights = append(c.sights, last)
		})
		return nil
	})
	if err != nil {
		c.history.record(func(moment) { c.errors = append(c.errors, fmt.Sprint(request.Method, ": ", err)) })
	}
	return last
}

func (m *mesh) readEveryTask(t *testing.T) {
	for _, task := range m.history.tasks {
		c := client{mesh: m, task: task}
		c.do(t.Context(), admin, a2a.Request{Method: a2a.GetTask, TaskID: task.id}, true)
	}
}
