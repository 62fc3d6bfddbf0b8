package gateway

import (
	"crypto/subtle"
	"net/http"
	"strings"

	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/logincookie"
)

const csrfHeader = "X-CSRF-Token"

// credential returns what the client presented, unread. It is never logged.
func credential(r *http.Request) (value string, fromCookie bool) {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token), false
	}
	if cookie := logincookie.Read(r); cookie != "" {
		return cookie, true
	}
	return r.URL.Query().Get("token"), false
}

// csrfToken follows from the cookie alone, so every gateway agrees on it, and
// nobody can make one without the cookie or plant one that fits another's.
func csrfToken(cookie string) string { return jws.Digest([]byte("trustmesh.csrf\n" + cookie)) }

type csrfAnswer struct {
	Token string `json:"csrf_token"`
	// HasCookie spares a page, which cannot read the cookie, a refused request.
	HasCookie bool `json:"has_cookie"`
}

func serveCSRFToken(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	cookie := logincookie.Read(r)
	writeJSON(w, http.StatusOK, csrfAnswer{csrfToken(cookie), cookie != ""})
}

var errCSRF = newProblem(http.StatusForbidden, "csrf", "a request that signs in by cookie needs the header %s, from /api/v1/csrf-token", csrfHeader)

// admit authenticates an HTTP request.
func (e *enforcer) admit(r *http.Request) (*iamcache.Caller, error) {
	value, fromCookie := credential(r)
	who, err := e.authenticate(r.Context(), value)
	safe := r.Method == http.MethodGet || r.Method == http.MethodHead
	if err == nil && fromCookie && !safe && subtle.ConstantTimeCompare([]byte(r.Header.Get(csrfHeader)), []byte(csrfToken(value))) != 1 {
		return nil, errCSRF
	}
	return who, err
}
