package gateway

import (
	"net/http"
	"slices"

	"github.com/trustmesh/trustmesh/internal/weburl"
)

// withCORS lets pages of the listed origins read answers, and answers their preflights.
func (g *Gateway) withCORS(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header, origin := w.Header(), r.Header.Get("Origin")
		listed := slices.Contains(g.cfg.CORSOrigins, origin)
		if header.Add("Vary", "Origin"); listed {
			header.Set("Access-Control-Allow-Origin", origin)
			header.Set("Access-Control-Allow-Credentials", "true")
			header.Set("Access-Control-Expose-Headers", "Retry-After, WWW-Authenticate, X-Request-Id")
		}
		switch {
		case r.Method != http.MethodOptions || r.Header.Get("Access-Control-Request-Method") == "":
			next.ServeHTTP(w, r)
		case listed:
			header.Set("Access-Control-Allow-Methods", "GET, POST")
			header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type, A2A-Version, A2A-Extensions, X-A2A-Extensions, "+csrfHeader)
			header.Set("Access-Control-Max-Age", "600")
			w.WriteHeader(http.StatusNoContent)
		default:
			writeProblem(w, errOrigin)
		}
	})
}

var errOrigin = newProblem(http.StatusForbidden, "origin-not-allowed", "pages of this origin may not call the gateway: add it to cors_origins")

// baseURL is where the client of a request reaches the gateway.
func (g *Gateway) baseURL(r *http.Request) string {
	switch {
	case g.cfg.PublicURL != "":
		return g.cfg.PublicURL
	case r.TLS != nil:
		return "https://" + r.Host
	}
	return "http://" + r.Host
}

// originAllowed is true for our own pages, listed ones, and clients that are no browser.
func (g *Gateway) originAllowed(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	own, err := weburl.Parse(g.baseURL(r))
	return origin == "" || slices.Contains(g.cfg.CORSOrigins, origin) || err == nil && origin == weburl.Origin(own)
}
