package node

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/observe"
)

func (n *Node) servePeers() {
	for id, serve := range map[protocol.ID]func(context.Context, network.Stream){
		wire.ProtocolAuth: n.serveAuth, wire.ProtocolMCP: n.serveMCP, wire.ProtocolHTTP: n.serveHTTP,
		wire.ProtocolRenew: n.serveRenewal,
	} {
		n.peer.Host.SetStreamHandler(id, func(stream network.Stream) {
			started := n.group.Go(func(ctx context.Context) {
				defer func() { _ = stream.Close() }()
				defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
				serve(ctx, stream)
			})
			if !started {
				_ = stream.Reset()
			}
		})
	}
}

// admit is the one way in, for every kind of call. A service is looked up only after
// the decision, so a stranger does not learn what is here.
func (n *Node) admit(ctx context.Context, stream network.Stream, token []byte, name policy.Service) (*policy.Decision, service, error) {
	from := stream.Conn().RemotePeer().String()
	began := time.Now()
	decision, err := n.peer.Admit(ctx, token, from, name)
	n.countDecision(err, time.Since(began))
	if err != nil {
		n.refusals.Info("refused a caller", zap.String("peer", from), zap.Stringer("service", name), zap.Error(err))
		return nil, nil, err
	}
	s, offered := n.services[name]
	if !offered && name != (policy.Service{}) {
		return nil, nil, fmt.Errorf("%w: this node does not offer %s", p2p.ErrNotFound, name)
	}
	if stream.Protocol() != wire.ProtocolAuth {
		n.log.Info("admitted a caller", zap.String("peer", from), zap.Stringer("service", name),
			zap.String("user", decision.Identity().Subject), zap.String("task", decision.Task()), zap.Strings("actors", decision.Actors()))
	}
	return decision, s, nil
}

// greeting is what a first frame asked for.
type greeting struct {
	name        policy.Service
	traceparent string
}

// admitHello takes unnamed as the service if the first frame names none.
func (n *Node) admitHello(ctx context.Context, stream network.Stream, unnamed policy.Service) (*policy.Decision, service, greeting, error) {
	hello, err := p2p.ReadHello(stream)
	asked := greeting{unnamed, hello.Traceparent}
	if err != nil {
		return nil, nil, asked, err
	}
	if hello.Service != "" {
		if asked.name, err = policy.ParseService(hello.Service); err != nil {
			return nil, nil, asked, fmt.Errorf("%w: %w", p2p.ErrNotFound, err)
		}
	}
	decision, s, err := n.admit(ctx, stream, hello.Biscuit, asked.name)
	return decision, s, asked, err
}

func (n *Node) serveAuth(ctx context.Context, stream network.Stream) {
	_, _, _, err := n.admitHello(ctx, stream, policy.Service{})
	p2p.Answer(stream, n.peer.Token(), err)
}

// serveRenewal takes a caller's new token for its open calls, and answers with the node's own newest.
func (n *Node) serveRenewal(ctx context.Context, stream network.Stream) {
	from := stream.Conn().RemotePeer().String()
	hello, err := p2p.ReadHello(stream)
	if err == nil {
		err = n.peer.Renew(ctx, hello.Biscuit, from)
	}
	if err != nil {
		n.refusals.Info("refused a renewal", zap.String("peer", from), zap.Error(err))
	}
	p2p.Answer(stream, n.peer.Token(), err)
}

func (n *Node) serveMCP(ctx context.Context, stream network.Stream) {
	decision, s, asked, err := n.admitHello(ctx, stream, policy.Catalog())
	tools, speaksMCP := s.(mcpService)
	if err == nil && !speaksMCP {
		err = fmt.Errorf("%w: that service speaks HTTP, not MCP", p2p.ErrNotFound)
	}
	if err != nil {
		p2p.Answer(stream, nil, err)
		return
	}
	ctx, span := n.beginSpan(observe.Continue(ctx, asked.traceparent), asked.name, decision)
	defer span.End()
	ctx, release := n.peer.Guard(ctx, decision, asked.name)
	defer release()
	server, done, err := tools(ctx, callerOf(decision))
	if err == nil {
		defer done()
	}
	if !p2p.Answer(stream, n.peer.Token(), err) {
		return
	}
	if session, err := server.Connect(ctx, p2p.NewTransport(ctx, stream, messageLimit(asked.name), release), nil); err == nil {
		n.log.Debug("an MCP session ended", zap.String("peer", decision.Peer()), zap.Error(session.Wait()))
	}
}

func messageLimit(s policy.Service) int {
	if s == policy.Catalog() {
		return wire.MaxCatalogBytes
	}
	return wire.MaxMessageBytes
}

// serveHTTP answers one request. Each needs its own decision and its own guard.
func (n *Node) serveHTTP(ctx context.Context, stream network.Stream) {
	listener := &oneConn{conn: p2p.Conn{Stream: stream}, closed: make(chan struct{})}
	server := p2p.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { n.serveRequest(w, r, stream) }))
	server.SetKeepAlivesEnabled(false)
	server.BaseContext = func(net.Listener) context.Context { return ctx }
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			close(listener.closed)
		}
	}
	_ = server.Serve(listener) // It ends only with the stream.
}

func (n *Node) serveRequest(w http.ResponseWriter, r *http.Request, stream network.Stream) {
	// net/http reads what is left of a refused request's body, however slowly it comes.
	_ = stream.SetDeadline(time.Now().Add(p2p.HandshakeTimeout))
	token, err := base64.StdEncoding.DecodeString(r.Header.Get(wire.HeaderBiscuit))
	if err != nil || len(token) == 0 {
		http.Error(w, "unauthenticated: send a Biscuit in "+wire.HeaderBiscuit+", in standard base64", http.StatusUnauthorized)
		return
	}
	name, rest, err := p2p.SplitPath(r.URL.EscapedPath())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	decision, s, err := n.admit(r.Context(), stream, token, name)
	if err != nil {
		p2p.WriteError(w, err)
		return
	}
	_ = stream.SetDeadline(time.Time{}) // From here on, the token and its renewals are the bound.
	ctx, span := n.beginSpan(observe.Continue(r.Context(), r.Header.Get(observe.Traceparent)), name, decision)
	defer span.End()
	ctx, release := n.peer.Guard(ctx, decision, name)
	defer release()
	// A reset, since a clean end would pass for a whole reply.
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	r = r.WithContext(ctx)
	r.Body = http.MaxBytesReader(w, r.Body, int64(messageLimit(name)))
	s.serveHTTP(w, r, callerOf(decision), rest)
}

// oneConn is a listener that yields one connection, and ends when that does.
type oneConn struct {
	conn   net.Conn
	taken  bool
	closed chan struct{}
}

func (l *oneConn) Accept() (net.Conn, error) {
	if !l.taken {
		l.taken = true
		return l.conn, nil
	}
	<-l.closed
	return nil, errors.New("the stream has ended")
}

func (l *oneConn) Close() error { return nil }

func (l *oneConn) Addr() net.Addr { return l.conn.LocalAddr() }
