package sso

import (
	"cmp"
	"net/http"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/logincookie"
)

const (
	pendingCookie = "sign_in"
	refreshCookie = "refresh_token"
)

// cookie is Lax where it must arrive with the redirect from the provider's site.
func (s *SignOn) cookie(r *http.Request, name, value string, lifetime time.Duration) http.Cookie {
	c := http.Cookie{ //nolint:gosec // Secure would lose the cookie on plain http.
		Name: name, Value: value, Path: s.authPath, MaxAge: cmp.Or(int(lifetime/time.Second), -1),
		HttpOnly: true, Secure: s.secure || r.TLS != nil, SameSite: http.SameSiteLaxMode,
	}
	switch name {
	case logincookie.Name:
		c.Path = "/"
	case refreshCookie:
		c.SameSite = http.SameSiteStrictMode
	}
	return c
}

// concludeWithCookies is conclude for a browser, which it signs in on success.
func (s *SignOn) concludeWithCookies(w http.ResponseWriter, event iam.SignInEvent, issued tokens) bool {
	event.Err = cmp.Or(event.Err, logincookie.Fits(issued.Access), logincookie.Fits(issued.Refresh))
	if !s.conclude(w, event) {
		return false
	}
	logincookie.Write(w, s.cookie(event.Request, logincookie.Name, issued.Access, time.Duration(issued.ExpiresIn)*time.Second))
	logincookie.Write(w, s.cookie(event.Request, refreshCookie, issued.Refresh, issued.ends.Sub(s.member.Now())))
	return true
}

// ClearCookies has the browser forget its sign-in. It only sets headers: the
// caller revokes [iam.Identity.TokenID], and writes the answer.
func (s *SignOn) ClearCookies(w http.ResponseWriter, r *http.Request) {
	logincookie.Write(w, s.cookie(r, logincookie.Name, "", 0))
	logincookie.Write(w, s.cookie(r, refreshCookie, "", 0))
}
