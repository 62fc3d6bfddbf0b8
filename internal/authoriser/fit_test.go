package authoriser_test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/trustcard"
)

func numbered(format string, n int) (texts []string) {
	for i := range n {
		texts = append(texts, fmt.Sprintf(format, i))
	}
	return texts
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func sign(claims identity.Claims) error {
	long := strings.Repeat("x", 40)
	signer := must(identity.NewSigner(identity.Config{
		Namespace: must(trustcard.ParseNamespace("acme/" + long)), Component: must(trustcard.NewComponent(trustcard.Gateway, long)),
	}))
	_, err := signer.SignUser(claims, identity.Outgoing{
		To: must(trustcard.NewComponent(trustcard.Agent, long)), Task: trustcard.NewTaskID(), ReplyKey: identity.NewReplyKey(), Body: []byte("{}"),
	})
	return err
}

func TestWhatFitsIsSignedAndStillOpensTheFlows(t *testing.T) {
	const uuid = "0b5e7a3c-1111-2222-3333-%012d"
	flows := []iam.Resource{{Flow: "a1999"}, {Flow: "closed"}}
	agents := numbered("agent:a%d:delegate", 2000)
	for name, c := range map[string]struct {
		claims     identity.Claims
		wantGroups int
	}{
		"many agents": {identity.Claims{Scopes: append(agents, "tool:x:read"), Groups: numbered(uuid, 150)}, 150},
		"many groups": {identity.Claims{Scopes: []string{"agent:a*:invoke", "tool:x:read"}, Groups: numbered(uuid, 1000)}, 0},
		"many tools":  {identity.Claims{Scopes: append(append([]string{"tool:x:read"}, numbered(`tool:"<%d>":read`, 3000)...), agents...)}, 0},
	} {
		c.claims.Subject, c.claims.Roles = "u1", []string{"clerk"}
		if sign(c.claims) == nil {
			t.Fatalf("%s: the claims fit as they are, so the case proves nothing", name)
		}
		got := must(authoriser.Fit(c.claims, flows))
		if err := sign(got); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		covers := func(scope string) bool { return identity.Covers(got.Scopes, scope) }
		if !covers("agent:a1999:delegate") || !covers("tool:x:read") || covers("agent:closed:delegate") || len(got.Roles) != 1 || len(got.Groups) != c.wantGroups {
			t.Errorf("%s: got the roles %q, %d groups and the scopes %.200s", name, got.Roles, len(got.Groups), fmt.Sprint(got.Scopes))
		}
	}
}

func TestSmallClaimsAreUntouchedAndImpossibleOnesRefused(t *testing.T) {
	claims := identity.Claims{Subject: "u1", Scopes: numbered("agent:a%d:delegate", 100), Groups: []string{"ops"}}
	if got := must(authoriser.Fit(claims, nil)); !reflect.DeepEqual(got, claims) {
		t.Errorf("got %v", got)
	}
	claims.Scopes = numbered("agent:a%d:delegate", 1200)
	var flows []iam.Resource
	for _, id := range numbered("a%d", 1200) {
		flows = append(flows, iam.Resource{Flow: id})
	}
	if _, err := authoriser.Fit(claims, flows); err == nil || !strings.Contains(err.Error(), "narrow `calls`") {
		t.Errorf("got %v", err)
	}
}
