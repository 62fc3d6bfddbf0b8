package local_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
)

const key = "an-example-key-of-some-length"

func Example() {
	ctx := context.Background()
	regime, err := local.New(local.Config{AdminKey: key})
	if err != nil {
		panic(err)
	}
	who, err := regime.Authenticate(ctx, key)
	if err != nil {
		panic(err)
	}
	claims, err := regime.Attest(ctx, who, []iam.Resource{{Flow: "planner"}, {Flow: "billing"}})
	fmt.Println(claims.IdP, claims.Subject, claims.Scopes, err)
	// Output: local admin [agent:planner:delegate agent:billing:delegate] <nil>
}

func TestShortKeyIsRefused(t *testing.T) {
	for _, short := range []string{"", key[:19]} {
		if _, err := local.New(local.Config{AdminKey: short}); err == nil || !strings.Contains(err.Error(), "at least 20") {
			t.Errorf("%q: %v", short, err)
		}
	}
}

func TestOnlyTheAdminGetsAnything(t *testing.T) {
	regime, err := local.New(local.Config{AdminKey: key})
	if err != nil {
		t.Fatal(err)
	}
	for _, wrong := range []string{"", key[1:], key + " ", strings.ToUpper(key)} {
		if _, err := regime.Authenticate(t.Context(), wrong); !errors.Is(err, iam.ErrAuthFailure) {
			t.Errorf("%q: %v", wrong, err)
		}
	}
	admin, _ := regime.Authenticate(t.Context(), key)
	stranger := iam.Identity{Handle: "stranger", PrincipalID: admin.PrincipalID}
	for who, want := range map[iam.Identity]bool{admin: true, stranger: false, {}: false} {
		if got, err := regime.Authorise(t.Context(), who, iam.Check{Capability: iam.CapAgent}); err != nil || got.Allow != want {
			t.Errorf("%+v: %+v, %v", who, got, err)
		}
	}
	if _, err := regime.Attest(t.Context(), stranger, nil); !errors.Is(err, iam.ErrDenied) {
		t.Errorf("attest a stranger: %v", err)
	}
	claims, err := regime.Attest(t.Context(), admin, slices.Repeat([]iam.Resource{{Flow: "a"}}, 201))
	if err != nil || !slices.Equal(claims.Scopes, []string{"agent:*:delegate"}) {
		t.Errorf("attest for many agents: %v, %v", claims.Scopes, err)
	}
}
