package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/routines"
)

const cardPath = ".well-known/agent-card.json"

// Upstream is an A2A server of either version.
type Upstream struct {
	// URL is what its card is under. Nothing is sent to any other origin.
	URL *url.URL
	// Secret goes with every request, so that it can tell ours from others.
	Secret string
	// Headers go with every request too.
	Headers map[string]string
	// Description, if set, replaces the one on its card.
	Description string
}

// proxy is the backend for an [Upstream].
type proxy struct {
	Upstream
	mesh   *agent.Mesh
	log    *zap.Logger
	client *http.Client
	doubt  routines.Signal // raised when the card may have changed

	mu      sync.Mutex
	card    *a2a.AgentCard // nil until one is fetched
	failing bool           // the last fetch failed
	routes  []route        // the likeliest first
}

// route is one way in which the upstream may take a message.
type route struct {
	a2a.Endpoint
	streams bool
}

func newProxy(u Upstream, mesh *agent.Mesh, log *zap.Logger) *proxy {
	// A transport of its own has no proxy, which would see the secret.
	transport := &http.Transport{ForceAttemptHTTP2: true, MaxIdleConnsPerHost: maxIdleConns, IdleConnTimeout: upstreamIdle, MaxResponseHeaderBytes: maxCardBytes}
	p := &proxy{Upstream: u, mesh: mesh, log: log, doubt: routines.NewSignal(), client: &http.Client{Transport: transport, CheckRedirect: a2ahttp.NoRedirects}}
	p.routes = p.routesFor(a2a.AgentCard{})
	return p
}

func (p *proxy) header(facts []fact) http.Header {
	header := http.Header{}
	for name, value := range p.Headers {
		header.Set(name, value)
	}
	for _, f := range facts {
		header.Set(f.header(), f.value)
	}
	header.Set(headerPrefix+"Secret", p.Secret)
	return header
}

// routesFor takes only paths from a card: its hosts are often wrong, as 0.0.0.0
// is, and must never draw a user's identity elsewhere.
func (p *proxy) routesFor(card a2a.AgentCard) []route {
	const maxEndpoints = 4
	var named []a2a.Endpoint
	for _, e := range card.Endpoints[:min(len(card.Endpoints), maxEndpoints)] {
		if at, err := p.URL.Parse(e.URL); err == nil {
			own := url.URL{Scheme: p.URL.Scheme, Host: p.URL.Host, Path: at.Path, RawPath: at.RawPath, RawQuery: at.RawQuery}
			named = append(named, a2a.Endpoint{URL: own.String(), Version: e.Version})
		}
	}
	endpoints := slices.Clone(named)
	for _, e := range append(named, a2a.Endpoint{URL: p.URL.String()}) {
		endpoints = append(endpoints, a2a.Endpoint{URL: e.URL, Version: a2a.V1}, a2a.Endpoint{URL: e.URL, Version: a2a.V03})
	}
	var routes []route
	for _, streams := range []bool{card.Streaming, false} {
		for _, e := range endpoints {
			if r := (route{e, streams}); !slices.Contains(routes, r) {
				routes = append(routes, r)
			}
		}
	}
	return routes
}

// currentRoutes looks for the card first if the upstream has been away.
func (p *proxy) currentRoutes(ctx context.Context) []route {
	if p.isFailing() {
		p.refresh(ctx)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.routes)
}

func (p *proxy) isFailing() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.failing
}

// prefer puts first a route that has worked.
func (p *proxy) prefer(r route) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.routes, r); i > 0 {
		p.routes = slices.Insert(slices.Delete(p.routes, i, i+1), 0, r)
	}
}

// watch keeps the card fresh.
func (p *proxy) watch(ctx context.Context) {
	for retry := cardRetry; ; p.refresh(ctx) {
		pause := cardRefresh
		if p.isFailing() {
			pause, retry = retry, min(retry+cardRetry, cardRefresh)
		} else {
			retry = cardRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-p.doubt:
		case <-time.After(pause):
		}
	}
}

// refresh fetches the card and republishes it. The last good one outlasts a failure.
func (p *proxy) refresh(ctx context.Context) {
	card, err := p.fetchCard(ctx)
	if ctx.Err() != nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil && !reflect.DeepEqual(p.card, &card) {
		own := card
		own.Description, own.Endpoints, own.BearerAuth = cmp.Or(p.Description, card.Description), nil, false
		p.routes = p.routesFor(card)
		if err = p.mesh.SetCard(ctx, own); err == nil {
			p.card = &card
		}
	}
	switch {
	case err != nil && !p.failing:
		p.log.Warn("could not get the upstream's card, and will keep trying", zap.Stringer("upstream", p.URL), zap.String("error", redact(err.Error(), p.Secret)))
	case err == nil && p.failing:
		p.log.Info("got the upstream's card", zap.Stringer("upstream", p.URL))
	}
	p.failing = err != nil
}

func (p *proxy) fetchCard(ctx context.Context) (card a2a.AgentCard, err error) {
	ctx, cancel := context.WithTimeout(ctx, cardTimeout)
	defer cancel()
	// Servers from before 0.3 use the second name.
	for _, path := range []string{cardPath, ".well-known/agent.json"} {
		card, err = p.getCard(ctx, p.URL.JoinPath(path).String())
		if !errors.Is(err, errNoCard) {
			break
		}
	}
	return card, err
}

var errNoCard = errors.New("it has no " + cardPath + ": set upstream to the URL that its card is under")

func (p *proxy) getCard(ctx context.Context, address string) (card a2a.AgentCard, err error) {
	get, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return card, err
	}
	get.Header = p.header(nil)
	get.Header.Set("A2A-Version", string(a2a.V1))
	response, err := p.client.Do(get)
	if err != nil {
		return card, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxCardBytes+1))
	switch {
	case response.StatusCode == http.StatusNotFound:
		return card, errNoCard
	case response.StatusCode != http.StatusOK:
		return card, fmt.Errorf("it answered with HTTP %d", response.StatusCode)
	case err != nil:
		return card, err
	case len(body) > maxCardBytes:
		return card, fmt.Errorf("its card has more than %d bytes", maxCardBytes)
	}
	return a2a.ParseAgentCard(body)
}
