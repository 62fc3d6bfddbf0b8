package gateway

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// SignOn serves the routes of single sign-on. iam/sso has one. It will gain no method.
type SignOn interface {
	Login(http.ResponseWriter, *http.Request)
	Callback(http.ResponseWriter, *http.Request)
	Refresh(http.ResponseWriter, *http.Request)
	// ClearCookies only sets headers.
	ClearCookies(http.ResponseWriter, *http.Request)
}

func (g *Gateway) signOn(serve func(SignOn, http.ResponseWriter, *http.Request)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if g.cfg.SignOn == nil {
			writeProblem(w, newProblem(http.StatusNotImplemented, "not-supported", "this gateway has no single sign-on: configure oidc or external_auth_service_url"))
			return
		}
		serve(g.cfg.SignOn, w, r)
	}
}

// RecordSignIn puts a step in the audit trail, and fits the Audit field of an
// sso.Config. ctx is the request's. After an error, the sign-in must not go on.
func (g *Gateway) RecordSignIn(ctx context.Context, step iam.SignInEvent) error {
	event := g.placed(ctx, audit.Event{
		Kind: audit.SignIn, Operation: step.Operation, Outcome: audit.Done, User: step.User.Subject, IdP: step.User.IdP, Source: "sso", TokenID: step.TokenID,
	})
	if step.Err == nil {
		return g.trail.Record(event)
	}
	if event.Outcome, event.Detail = audit.Denied, step.Err.Error(); g.strangers.Allow() {
		g.trail.Note(event)
	}
	return nil
}

// clearingCookies has one of our own pages forget its sign-in whatever else
// happens: a lapsed access token must not leave the refresh cookie behind.
func (g *Gateway) clearingCookies(w http.ResponseWriter, r *http.Request) {
	if g.cfg.SignOn != nil && g.originAllowed(r) {
		g.cfg.SignOn.ClearCookies(w, r)
	}
}

// serveAnonymous passes on login or bootstrap, which bring their own proof.
func (g *Gateway) serveAnonymous(operation string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		answer, err := g.askAnonymously(w, r, operation)
		if err != nil {
			writeProblem(w, g.explain(err))
			return
		}
		_ = a2ahttp.WriteJSON(w, http.StatusOK, answer) // A client that has left cannot be told.
	}
}

func (g *Gateway) askAnonymously(w http.ResponseWriter, r *http.Request, operation string) ([]byte, error) {
	ctx := r.Context()
	if !g.originAllowed(r) { // Else any web page could guess passwords, or bootstrap, from inside.
		return nil, errOrigin
	}
	text, err := readBody(w, r, maxEnvelopeBytes)
	if err != nil {
		return nil, err
	}
	body, err := readMembers(text)
	if err != nil {
		return nil, err
	}
	began, event := time.Now(), audit.Event{Operation: operation}
	_ = strictjson.Unmarshal(body["username"], &event.Target) // The regime judges its type.
	body.set("operation", operation)
	body.set("remote", visitOf(ctx).remote)
	if text, err = strictjson.Marshal(body); err != nil {
		return nil, err
	}
	answer, err := g.regime.Manage(ctx, nil, operation, text)
	if errors.Is(err, iam.ErrAuthFailure) {
		return nil, g.refuse(ctx, began, event, err)
	} else if err != nil {
		return nil, g.masked(err)
	}
	var issued struct {
		JWT string `json:"jwt"`
	}
	if strictjson.Unmarshal(answer, &issued) == nil && issued.JWT != "" {
		if who, err := g.regime.Authenticate(ctx, issued.JWT); err == nil {
			event = by(who, event)
		}
	}
	event.Kind, event.Outcome, event.User = audit.SignIn, audit.Done, cmp.Or(event.User, event.Target)
	// The first admin's key is shown once, so it is not withheld.
	if err := g.trail.Record(g.placed(ctx, event)); err != nil && operation != "bootstrap" {
		return nil, unavailable(err)
	}
	return answer, nil
}

type configAnswer struct {
	UseAuthorization bool   `json:"frontend_use_authorization"`
	LoginURL         string `json:"frontend_auth_login_url"`
	RedirectURL      string `json:"frontend_redirect_url"`
}

func (g *Gateway) serveConfig(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, configAnswer{!g.cfg.Development, g.cfg.LoginURL, g.cfg.RedirectURL})
}
