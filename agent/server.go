package agent

import (
	"context"
	"errors"
	"runtime"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/reports"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// server takes requests off the broker and answers them.
type server struct {
	mesh    *Mesh
	member  *identity.Member
	handler Handler
	group   *routines.Group
	tasks   *table
	reports *reports.Reporter
	callers fair.Holders

	shared                broker.Topic
	leaveShared, leaveOwn func()
}

// request is a verified request, read.
type request struct {
	*identity.Request
	rpc a2a.Request
	// followUp is set when it came to this replica alone, and so starts no task.
	followUp bool
	// chainBytes is about what the verified request holds.
	chainBytes  int
	traceparent string
	holdInterim bool
	// idempotencyKey is set for a request that carries a message.
	idempotencyKey string
}

func startServer(ctx context.Context, m *Mesh, handler Handler) (*server, error) {
	ns, self := m.member.Namespace(), m.member.Component()
	s := &server{
		mesh: m, member: m.member, handler: handler, group: routines.NewGroup(ctx),
		tasks: newTable(m.cfg.MaxConcurrent), reports: reports.NewReporter(ctx, m.member), shared: ns.Request(self, trustcard.Instance{}),
	}
	// Verifying is the costly part, so each core does some.
	put := fair.Serve(s.group, m.member.Logger(), runtime.GOMAXPROCS(0), s.verify)
	enqueue := func(message broker.Message) { put(s.callers.Lane(message.Properties.Get(fair.PropPass)), message) }
	s.group.Go(s.tend)
	s.endRevokedTasks()
	var err error
	conn := m.member.Conn()
	if s.leaveOwn, err = conn.Subscribe(ctx, broker.Subscription{Filter: ns.Request(self, m.member.Instance()).Filter(), Handler: enqueue}); err == nil {
		if s.leaveShared, err = conn.Subscribe(ctx, broker.Subscription{Filter: s.shared.Filter(), Group: self.ID(), Handler: enqueue}); err != nil {
			s.leaveOwn()
		}
	}
	if err != nil {
		s.group.Stop()
		s.reports.Close()
		return nil, err
	}
	return s, nil
}

func (s *server) verify(m broker.Message) {
	s.member.Admit(m, func(verified *identity.Request, refusal *identity.Refusal) {
		if refusal == nil && verified.Bound() { // Whoever holds a base-form token can send it.
			s.callers.Learn(m.Properties.Get(fair.PropPass), verified.Caller())
		}
		s.dispatch(m, verified, refusal)
	})
}

func (s *server) dispatch(m broker.Message, verified *identity.Request, refusal *identity.Refusal) {
	rpc, fault := a2a.ParseRequest(m.Body)
	if refusal != nil {
		s.reports.Refused(refusal)
		if rpc.ID == "" && refusal.TaskID != "" {
			rpc.ID = a2a.StringID(refusal.TaskID)
		}
		s.decline(refusal.Replies, rpc, a2a.NewError(a2a.CodeInvalidRequest, "Authentication failed", string(refusal.Reason), refusal.TaskID))
		return
	}
	if fault == nil {
		fault = s.serve(request{
			Request: verified, rpc: rpc, followUp: m.Topic != s.shared, chainBytes: m.Size() - len(m.Body),
			traceparent: m.Properties.Get(observe.Traceparent), holdInterim: m.Properties.Get(taskwire.PropHoldInterim) == "true",
		})
	}
	if fault != nil {
		s.member.Logger().Info("declined a request", zap.Stringer("task_id", verified.Task()), zap.Error(fault))
		if fault.Reason() == taskwire.ReasonFull {
			s.reports.Report(taskwire.ReasonFull, verified.Task().String(), fault.Message)
		}
		s.decline(verified.Replies(), rpc, fault)
	}
}

func (s *server) serve(req request) *a2a.Error {
	if req.rpc.Method.Sends() {
		return s.accept(req)
	}
	if req.rpc.Method == a2a.ListTasks {
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "An agent lists no tasks: ask a gateway"}
	}
	rec := s.tasks.find(req)
	if rec == nil {
		return errNotFound(req)
	}
	rec.mu.Lock()
	defer rec.mu.Unlock()
	switch req.rpc.Method {
	case a2a.GetTask:
		rec.sendState(newStream(req), true)
	case a2a.CancelTask:
		return rec.cancel(req)
	default:
		rec.attach(req)
	}
	return nil
}

// accept starts a turn, or joins the request to the one that it repeats.
func (s *server) accept(req request) *a2a.Error {
	req.idempotencyKey = req.scoped(req.Task().String(), req.rpc.Message.ID)
	rec, created, fault := s.tasks.lockFor(req, s)
	if fault != nil {
		return fault
	}
	defer rec.mu.Unlock()
	switch state := rec.state.Status.State; {
	case created:
	case rec.messages[req.rpc.Message.ID]:
		rec.attach(req)
		return nil
	case !state.Waiting():
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task is " + string(state) + " and takes no further message"}
	case len(rec.messages) >= maxTurns || rec.historyBytes > maxHistoryBytes:
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "The task's history is at its limit: start a new task"}
	default:
		if fault := s.tasks.resume(rec, req); fault != nil {
			return fault
		}
	}
	rec.begin(req)
	return nil
}

func errNotFound(req request) *a2a.Error {
	return a2a.NewError(a2a.CodeTaskNotFound, "Task not found", "task_not_found", req.Task().String())
}

func (s *server) decline(path identity.ReplyPath, rpc a2a.Request, fault *a2a.Error) {
	if body, err := (a2a.Response{ID: rpc.ID, Error: fault}).Marshal(rpc.Version, rpc.Method); err == nil {
		s.send(&stream{path: path}, true, body)
	}
}

// send uses up a number even when the reply is lost, so the caller sees a gap.
func (s *server) send(to *stream, final bool, body []byte) {
	if !to.path.Wants(final) {
		return
	}
	m, err := s.member.SignReply(to.path, to.seq, final, body)
	if to.seq++; err == nil {
		err = s.member.Conn().Publish(context.WithoutCancel(s.group.Context()), m)
	}
	if err != nil && !errors.Is(err, broker.ErrDisconnected) {
		s.member.Logger().Error("could not send a reply", zap.Stringer("topic", m.Topic), zap.Error(err))
	}
}

// tend sends heartbeats, and lets go of tasks that have been idle too long.
func (s *server) tend(ctx context.Context) {
	tick := time.NewTicker(taskwire.Heartbeat)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			for _, rec := range s.tasks.runningNow() {
				rec.heartbeat()
			}
			s.tasks.sweep(s.member.Now())
		}
	}
}

// stop keeps answering follow-ups while tasks drain, so they can be cancelled.
func (s *server) stop() {
	s.leaveShared()
	s.tasks.drain(s.group.Context(), s.mesh.cfg.DrainTimeout)
	for _, rec := range s.tasks.runningNow() {
		rec.interrupt(taskwire.ReasonStopped, "agent "+s.mesh.cfg.ID+" stopped before the task was done: send it again")
	}
	for _, rec := range s.tasks.waitingNow() {
		rec.forget(s.group.Context())
	}
	if !s.tasks.drain(s.group.Context(), handlerGrace) {
		s.member.Logger().Warn("a handler is ignoring its context; stopping without it")
	}
	s.leaveOwn()
	s.group.Stop()
	s.reports.Close()
}
