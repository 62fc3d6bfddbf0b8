package p2p

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/observe"
)

// Proxy passes a request on to a verified provider, and streams the reply back.
// rest is the escaped path below the service: empty, or starting with a slash.
// Authorization and Cookie are for this end, and are not sent.
func (p *Peer) Proxy(w http.ResponseWriter, r *http.Request, call Call, rest string) {
	target, err := url.Parse("http://peer/" + url.PathEscape(call.Service.Type) + "/" + url.PathEscape(call.Service.Name) + rest)
	if err != nil {
		http.Error(w, "the path is malformed", http.StatusBadRequest)
		return
	}
	Forward(w, r, transport{p, call}, func(out *http.Request) {
		out.URL.Path, out.URL.RawPath = target.Path, target.RawPath
		out.Header.Del("Authorization")
		out.Header.Del("Cookie")
	}, WriteError)
}

// Transport returns a round tripper for a service. It ignores a URL's scheme and
// host, and puts its path below the service.
func (p *Peer) Transport(call Call) http.RoundTripper { return below{transport{p, call}} }

type below struct{ transport }

func (b below) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	prefix := "/" + b.call.Service.Type + "/" + b.call.Service.Name
	r.URL.Path, r.URL.RawPath = prefix+r.URL.Path, prefix+r.URL.EscapedPath()
	return b.transport.RoundTrip(r)
}

// transport makes one stream for each request, after a handshake with the provider.
type transport struct {
	peer *Peer
	call Call
}

func (t transport) RoundTrip(r *http.Request) (*http.Response, error) {
	c, traceparent, err := t.peer.reach(r.Context(), t.call, wire.ProtocolAuth)
	if err != nil {
		if r.Body != nil {
			_ = r.Body.Close() // A round tripper must, and nothing was read.
		}
		return nil, err
	}
	_ = c.Close() // It has said all that it had to.
	ctx, release := t.peer.guardProvider(r.Context(), t.call, c)
	r = r.Clone(ctx)
	r.URL.Scheme, r.URL.Host, r.Host = "http", c.provider.Peer(), ""
	r.Header.Set(wire.HeaderBiscuit, base64.StdEncoding.EncodeToString(t.call.newestToken()))
	if traceparent != "" {
		r.Header.Set(observe.Traceparent, traceparent)
	}
	once := &http.Transport{
		DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: maxHeaderBytes,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			stream, err := t.peer.Host.NewStream(ctx, c.Conn().RemotePeer(), wire.ProtocolHTTP)
			if err != nil {
				return nil, err
			}
			context.AfterFunc(ctx, func() { _ = stream.Reset() })
			return Conn{stream}, nil
		},
	}
	response, err := once.RoundTrip(r)
	if err != nil {
		release()
		return nil, fmt.Errorf("%s did not answer: %w", c.provider.Peer(), err)
	}
	response.Body = OnClose(response.Body, release)
	return response, nil
}

// OnClose returns a body that calls release when it is closed.
func OnClose(body io.ReadCloser, release func()) io.ReadCloser { return releasing{body, release} }

type releasing struct {
	io.ReadCloser
	release func()
}

func (b releasing) Close() error {
	defer b.release()
	return b.ReadCloser.Close()
}

// Forward is a reverse proxy that flushes each chunk and upgrades nothing. It
// reads the request's body first: net/http closes it once a reply begins, which
// can cut a reply short.
func Forward(w http.ResponseWriter, r *http.Request, via http.RoundTripper, rewrite func(out *http.Request), fail func(http.ResponseWriter, error)) {
	body, err := a2ahttp.ReadBody(w, r, maxBodyBytes)
	if err != nil {
		status := http.StatusBadRequest
		if _, large := errors.AsType[*a2ahttp.BodyTooLargeError](err); large {
			status = http.StatusRequestEntityTooLarge
		}
		http.Error(w, err.Error(), status)
		return
	}
	(&httputil.ReverseProxy{
		Transport: via, FlushInterval: -1, ErrorLog: log.New(io.Discard, "", 0),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { fail(w, err) },
		Rewrite: func(pr *httputil.ProxyRequest) {
			out := pr.Out
			out.Body, out.ContentLength, out.TransferEncoding, out.Trailer = http.NoBody, int64(len(body)), nil, nil
			if len(body) > 0 {
				out.Body = io.NopCloser(bytes.NewReader(body))
			}
			for _, name := range []string{"Connection", "Upgrade", "Expect"} {
				out.Header.Del(name)
			}
			rewrite(out)
		},
	}).ServeHTTP(w, r)
}

// SplitPath reads /{type}/{name}/… from an escaped path. It refuses what a
// backend might take for a way out of the service's own path.
func SplitPath(escaped string) (s policy.Service, rest string, err error) {
	kind, name, _ := strings.Cut(strings.TrimPrefix(escaped, "/"), "/")
	if i := strings.IndexByte(name, '/'); i >= 0 {
		name, rest = name[:i], name[i:]
	}
	plain, err := url.PathUnescape(rest)
	if err != nil {
		return s, "", errors.New("the path is malformed")
	}
	for segment := range strings.FieldsFuncSeq(plain, func(r rune) bool { return r == '/' || r == '\\' || r == ';' }) {
		if segment == ".." {
			return s, "", errors.New(`the path may not hold ".."`)
		}
	}
	s = policy.Service{Type: kind, Name: name}
	return s, rest, s.Validate()
}

// NewServer returns an HTTP server with the bridge's bounds. Replies may stream
// for as long as their token is renewed, so it has no deadline for writing.
func NewServer(handler http.Handler) *http.Server {
	return &http.Server{
		Handler: handler, ReadHeaderTimeout: HandshakeTimeout, IdleTimeout: WriteTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: log.New(io.Discard, "", 0),
	}
}

// Conn is a stream as a net.Conn. Its addresses are peer ids.
type Conn struct{ network.Stream }

// LocalAddr returns this peer's id.
func (c Conn) LocalAddr() net.Addr { return Addr(c.Conn().LocalPeer()) }

// RemoteAddr returns the id that the other peer has proved.
func (c Conn) RemoteAddr() net.Addr { return Addr(c.Conn().RemotePeer()) }

// Addr is a peer id as a net.Addr.
type Addr peer.ID

// Network returns "libp2p".
func (Addr) Network() string { return "libp2p" }

func (a Addr) String() string { return peer.ID(a).String() }
