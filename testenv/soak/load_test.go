package soak_test

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

const (
	jobEvery = 60 * time.Millisecond
	// maxInFlight slows the load on a busy machine, before its queues outlast a time-out.
	maxInFlight  = 100
	finalReaders = 16
	retryPause   = 500 * time.Millisecond
)

// client sees one task through to its end, at whichever gateway will serve it.
type client struct {
	*soak
	dice    *rand.Rand
	agent   string
	order   history.Order
	cancels bool

	task  string
	state a2a.State
	heard bool
}

// makeJobs keeps its pace whatever becomes of the jobs, up to a limit.
func (s *soak) makeJobs(load, jobs context.Context) {
	slots := make(chan struct{}, maxInFlight)
	for n := uint64(1); routines.Sleep(load, jobEvery); n++ {
		select {
		case slots <- struct{}{}:
			s.running.Go(func() {
				defer func() { <-slots }()
				s.newClient(rand.New(rand.NewPCG(*seed, n))).run(jobs)
			})
		default:
		}
	}
}

func (s *soak) newClient(dice *rand.Rand) *client {
	c := &client{soak: s, dice: dice, agent: "worker", order: history.Order{Chunks: 3}}
	if dice.IntN(3) == 0 {
		c.order.Chunks, c.order.Pause = 40, time.Duration(25+dice.IntN(100))*time.Millisecond
	}
	switch dice.IntN(10) {
	case 0:
		c.order.Ask = true
	case 1:
		c.cancels = true
	case 2, 3:
		c.agent = "front"
	case 4:
		c.agent, c.order.Tool = "front", true
	}
	c.order.Job = s.newJob(c.agent)
	return c
}

func (s *soak) at(gateway *rig.Replica, agentID, apiKey string) a2ahttp.Client {
	client := a2ahttp.ForGateway(gateway.URL, agentID, apiKey)
	client.HTTP = s.http
	return client
}

// run sends a first message only once: a second would be another task.
func (c *client) run(ctx context.Context) {
	request := c.message()
	c.started.Add(1)
	if c.cancels {
		request.Method, request.ReturnImmediately = a2a.SendMessage, true
	}
	c.do(ctx, request)
	var answer *a2a.Request
	for pause := time.Duration(c.dice.IntN(300)) * time.Millisecond; c.task != "" && !c.state.Ended() && routines.Sleep(ctx, pause); pause = retryPause {
		switch {
		case c.cancels:
			if c.do(ctx, a2a.Request{Method: a2a.CancelTask, TaskID: c.task}); !c.state.Ended() {
				c.do(ctx, a2a.Request{Method: a2a.GetTask, TaskID: c.task})
			}
		case c.state.Waiting():
			if answer == nil {
				c.order.Job, c.order.Ask, c.heard = c.newJob(c.agent), false, false
				answer = new(c.message())
			}
			c.do(ctx, *answer)
		case c.dice.IntN(3) == 0 || !c.do(ctx, a2a.Request{Method: a2a.SubscribeToTask, TaskID: c.task}):
			c.do(ctx, a2a.Request{Method: a2a.GetTask, TaskID: c.task})
		}
	}
}

// message records the job, and returns it as a stream, a blocking send or one that returns at once.
func (c *client) message() a2a.Request {
	c.history.Add(history.Event{Kind: history.Sent, Job: c.order.Job, Class: history.Genuine, User: loadUser, Chunks: c.order.Chunks, Cancel: c.cancels})
	request := a2ahttp.NewSend(a2a.SendStreamingMessage, c.order.String())
	if style := c.dice.IntN(4); style < 2 {
		request.Method, request.ReturnImmediately = a2a.SendMessage, style == 0
	}
	request.Message.TaskID = c.task
	return request
}

func (c *client) do(ctx context.Context, request a2a.Request) (ok bool) {
	since, job := time.Now(), c.order.Job
	var task *a2a.Task
	var updates []history.Update
	err := c.at(c.Gateways[c.dice.IntN(2)], c.agent, c.apiKey).Do(ctx, request, func(r a2a.Response) error {
		switch {
		case r.Task != nil:
			task, updates = r.Task, append(updates, history.Update{Replace: true, Text: answerOf(r.Task)})
			c.probe.learnOf(task.ID)
		case task == nil:
			return errors.New("the stream does not begin with its task")
		case r.Artifact != nil:
			updates = append(updates, history.Update{Replace: !r.Artifact.Append, Text: r.Artifact.Artifact.Text()})
		case r.Status != nil:
			task.Metadata = r.Status.Metadata
		}
		task.Apply(r.Event)
		if c.task, c.state = task.ID, task.Status.State; r.Task != nil || c.state.Settled() {
			c.history.Add(sight(job, task, since))
		}
		if !c.heard && c.state != a2a.StateSubmitted && (c.order.Ask || !c.state.Waiting()) {
			c.heard = true
			c.history.Add(history.Event{Kind: history.Heard, Job: job})
		}
		return nil
	})
	var problem string
	if err != nil {
		problem = string(request.Method) + ": " + err.Error()
	}
	if task != nil && request.Method.Streams() {
		c.history.Add(history.Event{Kind: history.Streamed, Job: job, Task: task.ID, Updates: updates, State: string(c.state), Error: problem})
	}
	if err != nil && !cameTooLate(request, err) {
		c.history.Add(history.Event{Kind: history.Failed, Job: job, Error: problem})
	}
	return err == nil
}

// cameTooLate knows A2A's answers to a request about a task that has ended.
func cameTooLate(request a2a.Request, err error) bool {
	refusal, refused := errors.AsType[*a2a.Error](err)
	return refused && (request.Method == a2a.SubscribeToTask && refusal.Code == a2a.CodeUnsupported ||
		request.Method == a2a.CancelTask && refusal.Code == a2a.CodeTaskNotCancelable)
}

func answerOf(task *a2a.Task) (text string) {
	for _, artifact := range task.Artifacts {
		text += artifact.Text()
	}
	return text
}

func sight(job string, task *a2a.Task, since time.Time) history.Event {
	e := history.Event{
		Kind: history.Seen, Job: job, Task: task.ID, Since: since, State: string(task.Status.State),
		Reason: taskwire.Get[string](task.Metadata, taskwire.KeyReason), Answer: answerOf(task),
	}
	if task.Status.State == a2a.StateFailed {
		e.Error = task.Status.Message.Text()
	}
	return e
}

// readEveryTask asks both gateways, for as long as they keep answering.
func (s *soak) readEveryTask() {
	latest := map[string]string{}
	for _, e := range s.events() {
		if e.Kind == history.Seen {
			latest[e.Task] = e.Job
		}
	}
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	giveUp := time.AfterFunc(recoveryBound, cancel)
	defer giveUp.Stop()
	var readers sync.WaitGroup
	slots := make(chan struct{}, finalReaders)
	for task, job := range latest {
		for _, gateway := range s.Gateways {
			slots <- struct{}{}
			readers.Go(func() {
				defer func() { <-slots }()
				for !s.readAtTheEnd(ctx, gateway, job, task) {
					if !routines.Sleep(ctx, retryPause) {
						return
					}
				}
				giveUp.Reset(recoveryBound)
			})
		}
	}
	readers.Wait()
}

// readAtTheEnd records nothing if the task cannot be read, which the checker notices.
func (s *soak) readAtTheEnd(ctx context.Context, gateway *rig.Replica, job, id string) (ok bool) {
	since := time.Now()
	task, err := s.at(gateway, strings.TrimRight(job, "0123456789"), s.apiKey).Task(ctx, a2a.Request{Method: a2a.GetTask, TaskID: id}, nil)
	if err == nil {
		e := sight(job, task, since)
		e.Final = true
		s.history.Add(e)
	}
	return err == nil
}

// knock makes one request and ignores the answer: a job for a revoked user or,
// with no user, a look at a task that does not exist.
func (s *soak) knock(ctx context.Context, gateway *rig.Replica, apiKey, revokedUser string) {
	request := a2a.Request{Method: a2a.GetTask, TaskID: "none"}
	if revokedUser != "" {
		order := history.Order{Job: s.newJob("doomed")}
		s.history.Add(history.Event{Kind: history.Sent, Job: order.Job, Class: history.Doomed, User: revokedUser})
		request = a2ahttp.NewSend(a2a.SendMessage, order.String())
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, _ = s.at(gateway, "worker", apiKey).Task(ctx, request, nil)
}

// tryEveryPath sends a job through a gateway, both agents, the hub and the node.
func (s *soak) tryEveryPath(ctx context.Context, gateway *rig.Replica) error {
	order := history.Order{Job: s.newJob("front"), Chunks: 1, Tool: true}
	s.history.Add(history.Event{Kind: history.Sent, Job: order.Job, Class: history.Genuine, User: loadUser, Chunks: order.Chunks})
	task, err := s.at(gateway, "front", s.apiKey).Task(ctx, a2ahttp.NewSend(a2a.SendMessage, order.String()), nil)
	if err == nil && task.Status.State != a2a.StateCompleted {
		err = errors.New(cmp.Or(task.Status.Message.Text(), string(task.Status.State)))
	}
	return err
}
