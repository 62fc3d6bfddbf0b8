package iamtest_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/iamtest"
	"github.com/trustmesh/trustmesh/identity"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var billing = iam.Resource{Workspace: "default", Flow: "billing"}

func Example() {
	// In a test, call iamtest.Run(t, fixture), which also goes over a broker.
	fixture := iamtest.Fixture{Regime: iam.DenyAll(), Agent: billing}
	fmt.Println(iamtest.Check(context.Background(), fixture))

	fixture.Allowed.User = &iam.User{Claims: identity.Claims{Subject: "clerk"}}
	err := iamtest.Check(context.Background(), fixture)
	fmt.Println(strings.Split(err.Error(), "\n")[0])
	// Output:
	// <nil>
	// Authorise answers allow=false for Allowed
}

func TestDenyAll(t *testing.T) {
	iamtest.Run(t, iamtest.Fixture{Regime: iam.DenyAll(), Agent: billing, Denied: iamtest.Caller{User: &iam.User{Claims: identity.Claims{Subject: "clerk"}}}})
}

// flawed is a sound regime but for the one flaw that it names.
type flawed string

func (f flawed) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	for _, user := range []string{"clerk", "guest"} {
		if key := "key-of-the-" + user; credential == key || f == "prefix" && strings.HasPrefix(credential, key) {
			who := iam.Identity{Handle: user, PrincipalID: user, Source: "key"}
			if f == "logged key" {
				who.TokenID = credential
			}
			return who, nil
		}
	}
	switch f {
	case "plain error":
		return iam.Identity{}, errors.New("no such key")
	case "quotes":
		return iam.Identity{}, fmt.Errorf("%w: %s", iam.ErrAuthFailure, credential)
	}
	return iam.Identity{}, iam.ErrAuthFailure
}

func (f flawed) Authorise(_ context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	known := who.Handle == "clerk" || f == "principal" && who.PrincipalID == "clerk" || f == "open" && who.Handle == ""
	there := check.Resource.Workspace == "default" || f == "workspace" && check.Resource.Workspace == who.Workspace
	return iam.Decision{Allow: known && there}, nil
}

func (f flawed) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	decisions, err := iam.AuthoriseEach(ctx, f, who, checks)
	if len(checks) > 1 && f == "short batch" {
		decisions = decisions[:1]
	}
	if len(checks) > 1 && f == "batch order" {
		decisions[0], decisions[1] = decisions[1], decisions[0]
	}
	return decisions, err
}

func (f flawed) Attest(ctx context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	claims := identity.Claims{Subject: who.Handle, AuthTime: time.Unix(1, 0)}
	for _, flow := range flows {
		if decision, _ := f.Authorise(ctx, who, iam.Check{Resource: flow}); decision.Allow || f == "generous" {
			claims.Scopes = append(claims.Scopes, identity.DelegateScope(flow.Flow))
		}
	}
	switch {
	case f == "timeless":
		claims.AuthTime = time.Time{}
	case f == "shared user":
		claims.Subject = "user"
	case f == "wide" && len(claims.Scopes) > 100:
		claims.Scopes = []string{"*"}
	case f != "large":
		claims.Scopes = claims.Scopes[:min(100, len(claims.Scopes))]
	}
	return claims, nil
}

func (f flawed) Manage(context.Context, iam.Identity, string, json.RawMessage) (json.RawMessage, error) {
	if f == "agreeable" {
		return nil, nil
	}
	return nil, iam.ErrNotSupported
}

func TestEachFlawIsFound(t *testing.T) {
	fixture := iamtest.Fixture{
		Regime: flawed(""), Agent: billing, Forbidden: iam.Resource{Workspace: "other", Flow: "vault"},
		Allowed: iamtest.Caller{Credential: "key-of-the-clerk"}, Denied: iamtest.Caller{Credential: "key-of-the-guest"},
	}
	iamtest.Run(t, fixture)
	for flaw, want := range map[flawed]string{
		"prefix": "accepts bad credential", "plain error": "with ErrAuthFailure", "quotes": "quotes bad credential", "logged key": "field that is logged",
		"principal": "allow=true for Allowed's principal id alone", "open": "allow=true for the zero identity", "workspace": "allow=true for Allowed, on Forbidden",
		"short batch": "1 decisions for 5 checks", "batch order": "AuthoriseMany and Authorise disagree",
		"generous": "Attest and Authorise disagree", "timeless": "no AuthTime", "shared user": "the same user", "wide": "covers Forbidden", "large": "a token holds",
		"agreeable": "ErrNotSupported",
	} {
		fixture.Regime = flaw
		if err := iamtest.Check(t.Context(), fixture); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: want %q, got %.300v", flaw, want, err)
		}
	}
	if iamtest.Check(t.Context(), iamtest.Fixture{Regime: iam.DenyAll()}) == nil {
		t.Error("a fixture without an agent passed")
	}
}
