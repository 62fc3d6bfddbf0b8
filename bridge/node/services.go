package node

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/modelcontextprotocol/go-sdk/mcp"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// service is something that an admitted caller can use.
type service interface {
	// serveHTTP gets the escaped path below the service.
	serveHTTP(w http.ResponseWriter, r *http.Request, who caller, rest string)
}

func (n *Node) openServices() error {
	// No proxy from the environment: it would see who calls.
	transport := &http.Transport{DisableCompression: true, ForceAttemptHTTP2: true, IdleConnTimeout: p2p.WriteTimeout, TLSHandshakeTimeout: p2p.HandshakeTimeout}
	n.closers = append(n.closers, func() error { transport.CloseIdleConnections(); return nil })
	catalog := n.newCatalog()
	n.services = map[policy.Service]service{
		policy.Catalog(): mcpService(func(context.Context, caller) (*mcp.Server, func(), error) { return catalog, func() {}, nil }),
	}
	for _, config := range n.config.File.Services {
		log := n.log.With(zap.Stringer("service", config.Service()))
		if len(config.Command) > 0 {
			c, err := newCommand(config, n.config.WorkDir, n.group, log)
			if err != nil {
				return fmt.Errorf("%w: %s: %w", ErrConfig, config.Service(), err)
			}
			n.services[config.Service()] = relayTo(c.open, log)
			continue
		}
		target, _ := url.Parse(config.TargetURL) // Validate has parsed it.
		e := endpoint{login: target.User, target: target, transport: transport, log: log}
		target.User = nil
		if n.services[config.Service()] = e; config.Type == policy.TypeMCP {
			n.services[config.Service()] = relayTo(e.openMCP, log)
		}
	}
	return nil
}

// backendDown hides a backend's error, which may hold its address.
func backendDown(log *zap.Logger, err error) error {
	log.Warn("the service's backend failed", zap.Error(err))
	return fmt.Errorf("%w: the service's backend does not answer, and its node's log says why", p2p.ErrUnavailable)
}

// endpoint is a backend with a URL.
type endpoint struct {
	target    *url.URL
	login     *url.Userinfo
	transport http.RoundTripper
	log       *zap.Logger
}

func (e endpoint) serveHTTP(w http.ResponseWriter, r *http.Request, who caller, rest string) {
	escaped := e.target.EscapedPath()
	if rest != "" {
		escaped = strings.TrimSuffix(escaped, "/") + rest
	}
	p2p.Forward(w, r, speaksFor{e, who}, func(out *http.Request) {
		out.Host, out.URL.Scheme, out.URL.Host, out.URL.RawPath = "", e.target.Scheme, e.target.Host, escaped
		out.URL.Path, _ = url.PathUnescape(escaped) // Both halves have been checked.
	}, func(w http.ResponseWriter, err error) {
		if r.Context().Err() != nil {
			panic(http.ErrAbortHandler)
		}
		p2p.WriteError(w, backendDown(e.log, err))
	})
}

// openMCP gives each caller a session of its own.
func (e endpoint) openMCP(ctx context.Context, who caller) (*backend, func(), error) {
	bare := *e.target
	bare.RawQuery = "" // It may hold a secret, and errors quote the endpoint.
	notices := &countsNotices{RoundTripper: speaksFor{e, who}}
	b, err := connect(ctx, &mcp.StreamableClientTransport{
		Endpoint: bare.String(), DisableStandaloneSSE: true, MaxRetries: -1, MaxEventSize: wire.MaxMessageBytes,
		HTTPClient: &http.Client{Transport: notices, CheckRedirect: a2ahttp.NoRedirects},
	})
	if err != nil {
		return nil, nil, err
	}
	atStart := notices.taken.Load()
	return b, func() {
		// The SDK cancels a call in the background, and not at all once the session is
		// closing. The tool would then run on for a caller who has been cut off.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cancelGrace)
		defer cancel()
		notices.changed.Until(ctx, func() bool { return notices.taken.Load()-atStart >= b.abandoned.Load() })
		_ = b.Close() // A backend that is gone has no session to end.
	}, nil
}

// countsNotices counts the MCP notifications that a backend has accepted.
type countsNotices struct {
	http.RoundTripper
	taken   atomic.Int32
	changed routines.Broadcast
}

func (c *countsNotices) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := c.RoundTripper.RoundTrip(r)
	if err == nil && response.StatusCode == http.StatusAccepted {
		c.taken.Add(1)
		c.changed.Wake()
	}
	return response, err
}

// speaksFor adds the verified caller to each request, and what the URL holds for the backend.
type speaksFor struct {
	endpoint
	who caller
}

func (s speaksFor) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	s.who.setHeaders(r.Header)
	if traceparent := observe.TraceparentOf(r.Context()); traceparent != "" {
		r.Header.Set(observe.Traceparent, traceparent)
	}
	if password, _ := s.login.Password(); s.login != nil {
		r.SetBasicAuth(s.login.Username(), password)
	}
	if s.target.RawQuery != "" {
		query := r.URL.Query()
		for name, values := range s.target.Query() {
			query[name] = values
		}
		r.URL.RawQuery = query.Encode()
	}
	return s.transport.RoundTrip(r)
}
