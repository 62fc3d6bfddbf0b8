package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/taskrun"
)

// inFrame is an auth frame or a request.
type inFrame struct {
	Type  string `json:"type"`
	Token string `json:"token"`

	ID      json.RawMessage `json:"id"`
	Service serviceName     `json:"service"`
	address
	Request json.RawMessage `json:"request"`
}

type authFrame struct {
	Type      string   `json:"type"`
	Workspace string   `json:"workspace,omitzero"`
	Error     *problem `json:"error,omitzero"`
}

type outFrame struct {
	ID       json.RawMessage `json:"id"`
	Response json.RawMessage `json:"response,omitzero"`
	Error    *problem        `json:"error,omitzero"`
	Complete bool            `json:"complete"`
}

// socket is one WebSocket. It holds a credential and no rights: each request is
// authenticated anew.
type socket struct {
	gateway  *Gateway
	conn     *websocket.Conn
	baseURL  string
	remote   string
	requests sync.WaitGroup

	// Only the reading goroutine uses these.
	credential string
	failures   int
	impatient  *time.Timer

	mu       sync.Mutex
	running  int
	stopping bool
}

func (g *Gateway) serveSocket(w http.ResponseWriter, r *http.Request) {
	if !g.originAllowed(r) {
		writeProblem(w, errOrigin)
		return
	}
	presented, _ := credential(r)
	if g.cfg.Development {
		presented = developmentUser
	}
	if presented != "" {
		if _, err := g.authenticate(r.Context(), presented); err != nil {
			writeProblem(w, g.explain(err))
			return
		}
	}
	conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true}) // The origin is checked above.
	if err != nil {
		return // Accept has answered.
	}
	s := &socket{gateway: g, conn: conn, baseURL: g.baseURL(r), remote: visitOf(r.Context()).remote}
	if !g.sockets.Go(func(stopping context.Context) { s.serve(stopping, presented) }) {
		_ = conn.CloseNow()
	}
}

func (s *socket) serve(stopping context.Context, presented string) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(stopping))
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer s.requests.Wait()
	defer cancel()
	defer func() { _ = s.conn.CloseNow() }()

	s.impatient = time.AfterFunc(socketAuthTimeout, func() { _ = s.conn.Close(websocket.StatusPolicyViolation, "send an auth frame first") })
	defer s.impatient.Stop()
	s.hold(presented)
	helpers.Go(func() { s.ping(ctx) })
	helpers.Go(func() {
		select {
		case <-ctx.Done():
		case <-stopping.Done():
			s.drain(ctx, cancel)
		}
	})
	for s.failures < maxSocketFailures {
		_, text, err := s.conn.Read(ctx)
		if err != nil {
			return
		}
		s.take(withVisit(ctx, s.remote), text)
	}
	_ = s.conn.Close(websocket.StatusPolicyViolation, errAuthFailure.Message)
}

// hold sets the credential. A socket without one may send little, and not for long.
func (s *socket) hold(credential string) {
	if credential != "" {
		s.impatient.Stop()
		s.conn.SetReadLimit(int64(s.gateway.member.Conn().MaxMessageBytes()))
	} else if s.conn.SetReadLimit(maxEnvelopeBytes); s.credential != "" {
		s.impatient.Reset(socketAuthTimeout)
	}
	s.credential = credential
}

func (s *socket) ping(ctx context.Context) {
	for routines.Sleep(ctx, socketPingInterval) {
		patience, cancel := context.WithTimeout(ctx, socketWriteTimeout)
		err := s.conn.Ping(patience)
		if cancel(); err != nil {
			_ = s.conn.CloseNow()
			return
		}
	}
}

// drain closes the socket once its requests have ended, or their time is up.
func (s *socket) drain(ctx context.Context, cut context.CancelFunc) {
	s.mu.Lock()
	s.stopping = true
	s.mu.Unlock()
	timer := time.AfterFunc(s.gateway.cfg.DrainTimeout+farewellTimeout, cut)
	defer timer.Stop()
	if s.requests.Wait(); ctx.Err() == nil {
		timer.Reset(farewellTimeout)
		_ = s.conn.Close(websocket.StatusGoingAway, "the gateway is stopping")
	}
}

func (s *socket) take(ctx context.Context, text []byte) {
	frame, err := decode[inFrame](text)
	switch {
	case err != nil:
		frame.ID = nil
	case frame.Type == "auth":
		s.authenticate(ctx, frame.Token)
		return
	case strictjson.IsNull(frame.ID) || len(frame.ID) > maxIDBytes:
		frame.ID, err = nil, badRequest("a frame needs an id of at most %d bytes, or the type auth", maxIDBytes)
	case s.credential == "":
		s.failures++
		err = errAuthFailure
	default:
		err = s.start(ctx, frame)
	}
	if err != nil {
		s.fail(ctx, frame.ID, err)
	}
}

// authenticate drops the earlier credential whether or not the new one is good.
func (s *socket) authenticate(ctx context.Context, token string) {
	who, err := s.gateway.authenticate(ctx, token)
	var answer authFrame
	if s.failures++; err == nil {
		s.failures, answer = 0, authFrame{Type: "auth-ok", Workspace: who.Workspace}
	} else {
		token, answer = "", authFrame{Type: "auth-failed", Error: s.gateway.explain(err)}
	}
	s.hold(token)
	_ = writeFrame(ctx, s.conn, answer) // A failed write closes the socket.
}

func (s *socket) start(ctx context.Context, frame inFrame) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.stopping:
		return taskrun.ErrStopping
	case s.running == maxSocketRequests:
		return newProblem(http.StatusTooManyRequests, "rate-limited", "a socket runs at most %d requests at once: wait for one to end", maxSocketRequests)
	}
	s.running++
	credential := s.credential
	s.requests.Go(func() {
		if err := s.runTraced(ctx, credential, frame); err != nil && !errors.Is(err, context.Canceled) {
			s.fail(ctx, frame.ID, err)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.running--
	})
	return nil
}

func (s *socket) run(ctx context.Context, credential string, frame inFrame) error {
	who, err := s.gateway.authenticate(ctx, credential)
	if err != nil {
		return err
	}
	service, ok := services[frame.Service]
	if !ok {
		return badRequest("there is no service %.60q: use agent, a2a, agents, tasks or iam", frame.Service)
	}
	in, err := service.read(call{address: frame.address, body: frame.Request, baseURL: s.baseURL, streams: true, send: func(document json.RawMessage, last bool) error {
		return writeFrame(ctx, s.conn, outFrame{ID: frame.ID, Response: document, Complete: last})
	}})
	if err != nil {
		return err
	}
	return s.gateway.invoke(ctx, who, in)
}

func (s *socket) fail(ctx context.Context, id json.RawMessage, err error) {
	if id == nil {
		id = json.RawMessage("null")
	}
	_ = writeFrame(ctx, s.conn, outFrame{ID: id, Error: s.gateway.explain(err), Complete: true}) // A failed write closes the socket.
}

func writeFrame[T any](ctx context.Context, conn *websocket.Conn, frame T) error {
	text, err := strictjson.Marshal(frame)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, socketWriteTimeout)
	defer cancel()
	return clientLeft(conn.Write(ctx, websocket.MessageText, text))
}
