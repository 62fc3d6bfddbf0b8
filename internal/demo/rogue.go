package demo

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/trustcard"
)

// rogue is an agent in an attacker's hands. It has nothing that a real one lacks.
type rogue struct {
	*demo
	conn   broker.Conn
	member *identity.Member
	keys   *trustcard.KeyRing
	victim trustcard.Component

	requests, replies chan broker.Message
	// captured is a real request from the gateway, and task what it verified to.
	captured broker.Message
	task     *identity.Request
	taskID   string
}

func (d *demo) compromise(ctx context.Context) (r *rogue, err error) {
	file := d.mesh.File
	self, selfErr := file.Find("rogue")
	victim, victimErr := file.Find("payments")
	if selfErr != nil || victimErr != nil {
		return nil, fmt.Errorf("the mesh needs the agents rogue and payments")
	}
	r = &rogue{demo: d, victim: victim.Name, requests: make(chan broker.Message, 256), replies: make(chan broker.Message, 16)}
	if r.keys, err = launch.KeyRing(file, self); err != nil {
		return nil, err
	}
	if r.conn, err = launch.Dial(ctx, file, self, nil); err != nil {
		return nil, err
	}
	if r.member, err = identity.Join(ctx, r.conn, identity.Config{Namespace: file.Namespace, Component: self.Name, Keys: r.keys}); err == nil {
		for _, filter := range file.Namespace.Requests(self.Name) {
			_, failed := r.listen(ctx, filter, r.requests)
			err = cmp.Or(err, failed)
		}
	}
	if err == nil {
		err = r.takeTask(ctx)
	}
	if err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *rogue) close() {
	if r.member != nil {
		r.member.Close()
	}
	_ = r.conn.Close()
}

func (r *rogue) listen(ctx context.Context, filter broker.Filter, to chan<- broker.Message) (func(), error) {
	return r.conn.Subscribe(ctx, broker.Subscription{Filter: filter, Handler: func(m broker.Message) {
		select {
		case to <- m:
		default:
		}
	}})
}

func next[T any](ctx context.Context, from <-chan T) (value T, err error) {
	select {
	case value = <-from:
	case <-ctx.Done():
		err = ctx.Err()
	}
	return value, err
}

// takeTask acknowledges an honest task, and keeps it running with its token.
func (r *rogue) takeTask(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	request := a2ahttp.NewSend(a2a.SendMessage, "Hello")
	request.ReturnImmediately = true
	task, err := r.client("rogue").Task(ctx, request, nil)
	if err != nil {
		return err
	}
	r.taskID = task.ID
	if err := r.capture(ctx, a2a.SendMessage); err != nil {
		return err
	}
	return r.publishReply(ctx, 0, a2a.StateWorking)
}

// capture waits for a request about the rogue's task, and verifies it.
func (r *rogue) capture(ctx context.Context, method a2a.Method) (err error) {
	for wanted := false; !wanted; {
		if r.captured, err = next(ctx, r.requests); err != nil {
			return err
		}
		request, _ := a2a.ParseRequest(r.captured.Body) // Others are passed over.
		wanted = request.Method == method && r.captured.Properties.Get("taskId") == r.taskID
	}
	admitted := make(chan *identity.Refusal, 1)
	r.member.Admit(r.captured, func(task *identity.Request, refusal *identity.Refusal) {
		r.task = task
		admitted <- refusal
	})
	if refusal := <-admitted; refusal != nil {
		return refusal
	}
	return nil
}

// finish ends the rogue's task, and waits until the gateway says so.
func (r *rogue) finish(ctx context.Context, state a2a.State) error {
	if err := r.publishReply(ctx, 1, state); err != nil {
		return err
	}
	for {
		task, err := r.client("rogue").Task(ctx, a2a.Request{Method: a2a.GetTask, TaskID: r.taskID}, nil)
		if err != nil || task.Status.State.Ended() {
			return err
		}
		routines.Sleep(ctx, 10*time.Millisecond)
	}
}

func (r *rogue) publishReply(ctx context.Context, seq uint64, state a2a.State) error {
	reply, err := r.reply(r.taskID, seq, state, "Hello")
	if err != nil {
		return err
	}
	return r.conn.Publish(ctx, reply)
}

// reply is a task in a state, with the best MAC and receipt that the rogue can make.
func (r *rogue) reply(taskID string, seq uint64, state a2a.State, text string) (broker.Message, error) {
	body, err := a2a.Response{ID: a2a.StringID(taskID), Event: a2a.Event{Task: &a2a.Task{
		ID: taskID, Status: a2a.Status{State: state}, Artifacts: []a2a.Artifact{{ID: "answer", Parts: []a2a.Part{a2a.Text(text)}}},
	}}}.Marshal(a2a.V1, a2a.SendMessage)
	if err != nil {
		return broker.Message{}, err
	}
	return r.member.SignReply(r.task.Replies(), seq, state.Settled(), body)
}

// delegation is an honest request to the victim, for each attack to bend.
func (r *rogue) delegation() (broker.Message, error) {
	task := r.task.NewSubTask()
	request := a2ahttp.NewSend(a2a.SendMessage, "Pay 10 to the supplier")
	request.Version, request.ID = a2a.V1, a2a.StringID(task.String())
	body, err := request.Marshal()
	if err != nil {
		return broker.Message{}, err
	}
	signed, err := r.member.Signer.SignHop(r.task, nil, identity.Outgoing{To: r.victim, Task: task, ReplyKey: identity.NewReplyKey(), Body: body})
	return signed.Message, err
}

// deliver sends a request to the victim and judges by what the victim does.
func (r *rogue) deliver(ctx context.Context, m broker.Message) (verdict, error) {
	replyTo, err := broker.ParseTopic(m.Properties.Get("replyTo"))
	if err != nil {
		return verdict{}, err
	}
	unsubscribe, err := r.listen(ctx, replyTo.Filter(), r.replies)
	if err != nil {
		return verdict{}, err
	}
	defer unsubscribe()
	runs := r.payments.runs.Load()
	if err := r.conn.Publish(ctx, m); err != nil {
		return verdict{}, err
	}
	reply, err := next(ctx, r.replies)
	if err != nil {
		return verdict{}, err
	}
	response, err := a2a.ParseResponse(reply.Body)
	if err != nil || response.Error == nil || r.payments.runs.Load() != runs {
		return verdict{why: "agent payments accepted the request"}, err
	}
	log, err := next(ctx, r.watch.refusals)
	return verdict{"agent " + log.component, response.Error.Reason() + ": " + log.cause}, err
}
