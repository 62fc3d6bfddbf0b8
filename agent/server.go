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
	"github.com/trustmesh/trustmesh/internal/task/lifecycle"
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
	uptime  uptime

	shared                broker.Topic
	leaveShared, leaveOwn func()
}

// request is a verified request, read.
type request struct {
	*identity.Request
	rpc   a2a.Request
	terms identity.Terms
	// followUp is set for a request about a task that this replica should hold
	// already, which starts none.
	followUp bool
	// chainBytes is about what the verified request holds.
	chainBytes  int
	traceparent string
	holdInterim bool
	// idempotencyKey is set for a request that carries a message.
	idempotencyKey string
}

// id is the jti of the request's last link.
func (r request) id() string {
	links := r.Links()
	if len(links) == 0 {
		return ""
	}
	return links[len(links)-1].ID
}

func startServer(ctx context.Context, m *Mesh, handler Handler) (*server, error) {
	ns, self := m.member.Namespace(), m.member.Component()
	s := &server{
		mesh: m, member: m.member, handler: handler, group: routines.NewGroup(ctx),
		tasks: newTable(m.cfg.MaxConcurrent), reports: reports.NewReporter(ctx, m.member), shared: ns.Request(self, trustcard.Instance{}),
		uptime: uptime{began: time.Now()},
	}
	// Verifying is the costly part, so each core does some.
	put := fair.Serve(s.group, m.member.Logger(), runtime.GOMAXPROCS(0), s.verify)
	enqueue := func(message broker.Message) { put(s.callers.Lane(message.Properties.Get(fair.PropPass)), message) }
	s.group.Go(s.tend)
	conn := m.member.Conn()
	err := s.endWithdrawnTasks(ctx)
	if err == nil {
		s.leaveOwn, err = conn.Subscribe(ctx, broker.Subscription{Filter: ns.Request(self, m.member.Instance()).Filter(), Handler: enqueue})
	}
	if err == nil {
		s.leaveShared, err = conn.Subscribe(ctx, broker.Subscription{Filter: s.shared.Filter(), Group: self.ID(), Handler: enqueue})
		if err != nil {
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
	if m.Properties.Get(taskwire.PropPing) == taskwire.Yes {
		s.answerPing(m)
		return
	}
	s.member.Admit(m, func(verified *identity.Request, refusal *identity.Refusal) {
		if refusal == nil && verified.Bound() { // Whoever holds a base-form token can send it.
			s.callers.Learn(m.Properties.Get(fair.PropPass), verified.Caller())
		}
		s.dispatch(m, verified, refusal)
	})
}

func (s *server) dispatch(m broker.Message, verified *identity.Request, refusal *identity.Refusal) {
	rpc, fault := taskwire.ParseRequest(m.Body)
	if refusal != nil {
		s.reports.Refused(refusal)
		if rpc.ID == "" && refusal.TaskID != "" {
			rpc.ID = a2a.StringID(refusal.TaskID)
		}
		s.decline(refusal.Replies, rpc, a2a.NewError(a2a.CodeInvalidRequest, "Authentication failed", string(refusal.Reason), refusal.TaskID))
		return
	}
	if fault == nil {
		terms := verified.Terms()
		followUp := m.Topic != s.shared
		if terms.Replica != "" {
			followUp = rpc.Message.TaskID != ""
		}
		fault = s.serve(request{
			Request: verified, rpc: rpc, terms: terms, followUp: followUp, chainBytes: m.Size() - len(m.Body),
			traceparent: m.Properties.Get(observe.Traceparent), holdInterim: m.Properties.Get(taskwire.PropHoldInterim) == taskwire.Yes,
		})
	}
	if fault != nil {
		s.member.Logger().Info("declined a request", zap.Stringer("task_id", verified.Task()), zap.Error(fault))
		if reason := fault.Reason(); reason == taskwire.ReasonFull || reason == taskwire.ReasonLate {
			s.reports.Report(reason, verified.Task().String(), fault.Message)
		}
		s.decline(verified.Replies(), rpc, fault)
	}
}

func (s *server) serve(req request) *a2a.Error {
	switch method := req.rpc.Method; {
	case method.Sends() && req.terms.Replica == identity.AnyReplica:
		s.offer(req.Replies(), req.id())
		return nil
	case method.Sends():
		return s.accept(req)
	case method == a2a.ListTasks:
		return &a2a.Error{Code: a2a.CodeUnsupported, Message: "An agent lists no tasks: ask a gateway"}
	case method == a2a.CancelTask:
		s.tasks.bar(req, s.member.Now())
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
	case taskwire.MethodRenew:
		return rec.renew(req)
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
	case !rec.phase.On(lifecycle.Message).Allowed:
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
func (s *server) send(to *stream, final bool, body []byte, extra ...broker.Property) {
	if !to.path.Wants(final) {
		return
	}
	m, err := s.member.SignReply(to.path, to.seq, final, body)
	if to.seq++; err == nil {
		m.Properties = append(m.Properties, extra...)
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
