package iam_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
)

// part answers every credential alike, and manages one operation: its own name.
type part struct {
	iam.Regime
	name   string
	answer error
	asked  bool
}

func (p *part) Authenticate(context.Context, string) (iam.Identity, error) {
	p.asked = true
	return iam.Identity{Handle: p.name}, p.answer
}

func (p *part) Attest(context.Context, iam.Identity, []iam.Resource) (identity.Claims, error) {
	return identity.Claims{Subject: "user of " + p.name, Scopes: []string{"*"}}, nil
}

func (p *part) Manage(_ context.Context, _ iam.Identity, operation string, _ json.RawMessage) (json.RawMessage, error) {
	if operation != p.name {
		return nil, iam.ErrNotSupported
	}
	return json.RawMessage("{}"), nil
}

func TestCombinedAuthenticatorsAreAskedInOrder(t *testing.T) {
	away, final := errors.New("away"), fmt.Errorf("%w: %w", iam.ErrAuthFailure, iam.ErrFinal)
	for name, c := range map[string]struct {
		first, second, want error
		secondAsked         bool
	}{
		"the first knows it":    {nil, nil, nil, false},
		"the second knows it":   {iam.ErrAuthFailure, nil, nil, true},
		"neither knows it":      {iam.ErrAuthFailure, iam.ErrAuthFailure, iam.ErrAuthFailure, true},
		"it is the first's own": {final, nil, iam.ErrAuthFailure, false},
		"one could not say":     {away, iam.ErrAuthFailure, away, true},
	} {
		second := &part{name: "second", answer: c.second}
		who, err := iam.Combine(iam.Parts{Authenticators: []iam.Regime{&part{name: "first", answer: c.first}, second}, Authoriser: iam.DenyAll()}).Authenticate(t.Context(), "key")
		if !errors.Is(err, c.want) || errors.Is(err, iam.ErrAuthFailure) != errors.Is(c.want, iam.ErrAuthFailure) || second.asked != c.secondAsked {
			t.Errorf("%s: got %v, and the second asked: %v", name, err, second.asked)
		}
		if err == nil && (who.User.Claims.Subject != "user of "+who.Handle || who.User.Claims.Scopes != nil) {
			t.Errorf("%s: the authoriser would get %+v", name, who.User)
		}
	}
	if _, err := iam.Combine(iam.Parts{Authoriser: iam.DenyAll()}).Authenticate(t.Context(), "key"); !errors.Is(err, iam.ErrAuthFailure) {
		t.Errorf("with no authenticator: %v", err)
	}
}

func TestManagementFallsBackOnTheManager(t *testing.T) {
	regime := iam.Combine(iam.Parts{Authoriser: &part{name: "explain"}, Manager: &part{name: "list-users"}})
	for operation, want := range map[string]error{"explain": nil, "list-users": nil, "other": iam.ErrNotSupported} {
		if _, err := regime.Manage(t.Context(), iam.Identity{}, operation, nil); !errors.Is(err, want) {
			t.Errorf("%s: got %v", operation, err)
		}
	}
}
