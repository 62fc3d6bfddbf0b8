package allowall_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/allowall"
	"github.com/trustmesh/trustmesh/iam/iamtest"
	"github.com/trustmesh/trustmesh/identity"
)

func TestConformance(t *testing.T) {
	iamtest.Run(t, iamtest.Fixture{
		Regime: allowall.New(), Agent: iam.Resource{Workspace: "default", Flow: "billing"},
		Allowed: iamtest.Caller{User: &iam.User{Claims: identity.Claims{Subject: "u1", IdP: "local"}}},
	})
}

func TestExplain(t *testing.T) {
	answer, err := allowall.New().Manage(t.Context(), iam.Identity{}, "explain", []byte(`{"operation":"explain","user":{"sub":"u1"},"capability":"mcp"}`))
	if err != nil || !strings.Contains(string(answer), `"allow":true`) || !strings.Contains(string(answer), "type none") {
		t.Errorf("got %s, %v", answer, err)
	}
}

func Example() {
	ctx, regime := context.Background(), allowall.New()

	// In a gateway, iam.Combine has an authenticator fill this in.
	who := iam.Identity{User: &iam.User{Claims: identity.Claims{Subject: "u1", IdP: "local"}}}
	claims, err := regime.Attest(ctx, who, nil)
	fmt.Println(claims.Scopes, err)

	decision, err := regime.Authorise(ctx, iam.Identity{}, iam.Check{Capability: iam.CapAuditRead})
	fmt.Println("nobody:", decision.Allow, err)
	// Output:
	// [*] <nil>
	// nobody: false <nil>
}
