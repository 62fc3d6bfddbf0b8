package sso

import (
	"fmt"
	"net/http"

	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/logincookie"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

type refreshRequest struct {
	RefreshToken string `json:"refresh_token"`
	Code         string `json:"code"`
	Verifier     string `json:"code_verifier"`
}

// Refresh serves POST /api/v1/auth/refresh. A body with refresh_token, or with a
// command line's code and code_verifier, gets tokens as JSON. Without either, the
// cookies are renewed, unless the request comes from another site's page.
func (s *SignOn) Refresh(w http.ResponseWriter, r *http.Request) {
	event, issued := iam.SignInEvent{Operation: opRefresh, Request: r}, tokens{}
	request, err := readRefresh(w, r)
	switch {
	case err != nil:
		event.Err = err
	case request.Code != "":
		event.Operation = opSignIn
		issued, event.Err = s.redeem(&event, request)
	case request.RefreshToken != "":
		issued, event.Err = s.renew(r.Context(), &event, request.RefreshToken)
	default:
		s.refreshCookies(w, event)
		return
	}
	if s.conclude(w, event) {
		answer(w, http.StatusOK, issued)
	}
}

func readRefresh(w http.ResponseWriter, r *http.Request) (request refreshRequest, err error) {
	body, err := a2ahttp.ReadBody(w, r, maxCredentialBytes+maxParameterBytes)
	if err == nil && len(body) > 0 {
		err = strictjson.Unmarshal(body, &request)
	}
	if err != nil {
		return request, iam.Errorf(iam.InvalidArgument, `the body must be empty or {"refresh_token":"…"}: %v`, err)
	}
	return request, nil
}

func (s *SignOn) redeem(event *iam.SignInEvent, request refreshRequest) (tokens, error) {
	h, err := unseal[handover](s, kindCode, request.Code)
	switch {
	case err != nil:
		return tokens{}, err
	case !s.member.Now().Before(h.Expires):
		return tokens{}, refused("the code is older than %s", exchangeTTL)
	case !equal(oauth2.S256ChallengeFromVerifier(request.Verifier), h.Challenge):
		return tokens{}, refused("the code_verifier is not the one that began this sign-in")
	}
	return s.signIn(event.Request.Context(), event, h.Code, request.Verifier, h.Nonce)
}

func (s *SignOn) refreshCookies(w http.ResponseWriter, event iam.SignInEvent) {
	var issued tokens
	if r := event.Request; r.Method != http.MethodPost || s.origins.Check(r) != nil {
		event.Err = fmt.Errorf("%w: a refresh by cookie must be a POST from the gateway's origin or a redirect target's", iam.ErrDenied)
	} else {
		issued, event.Err = s.renew(r.Context(), &event, logincookie.ReadNamed(r, refreshCookie))
	}
	if s.concludeWithCookies(w, event, issued) {
		answer(w, http.StatusOK, tokens{ExpiresIn: issued.ExpiresIn}) // Scripts may not read the tokens.
	}
}
