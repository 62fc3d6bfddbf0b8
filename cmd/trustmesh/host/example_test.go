package host_test

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/cmd/trustmesh/host"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
)

// kiosk knows one key, whose holder may use one agent.
type kiosk struct {
	key    string
	issued time.Time
}

func (k *kiosk) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	if subtle.ConstantTimeCompare([]byte(credential), []byte(k.key)) != 1 {
		return iam.Identity{}, iam.ErrAuthFailure
	}
	return iam.Identity{Handle: "kiosk", PrincipalID: "kiosk", Workspace: iam.DefaultWorkspace, Source: "kiosk-key"}, nil
}

// With User set, another regime authenticated the caller, and the handle is that one's.
func (*kiosk) knows(who iam.Identity) bool { return who.User == nil && who.Handle == "kiosk" }

func (k *kiosk) Authorise(_ context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	return iam.Decision{Allow: k.knows(who) && check.Capability == iam.CapAgent && check.Resource.Flow == "menu"}, nil
}

func (k *kiosk) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, k, who, checks)
}

func (k *kiosk) Attest(_ context.Context, who iam.Identity, _ []iam.Resource) (identity.Claims, error) {
	if !k.knows(who) {
		return identity.Claims{}, iam.ErrDenied
	}
	return identity.Claims{Subject: "kiosk", IdP: "kiosks", AuthTime: k.issued, Scopes: []string{identity.DelegateScope("menu")}}, nil
}

func (*kiosk) Manage(context.Context, iam.Identity, string, json.RawMessage) (json.RawMessage, error) {
	return nil, iam.ErrNotSupported
}

func Example() {
	state, err := os.MkdirTemp("", "trustmesh")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(state) }()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	// The file says authorization_service: {type: custom, regime: kiosk}.
	fmt.Println(host.Run(ctx, host.Config{
		MeshFile: "testdata/trustmesh.yaml",
		StateDir: state,
		Regimes:  map[string]iam.Regime{"kiosk": &kiosk{key: "an-example-key", issued: time.Now()}},
		Ready: func(gateways []string) {
			ask(gateways[0], "menu", "an-example-key")
			ask(gateways[0], "till", "an-example-key")
			ask(gateways[0], "menu", "another-key")
			stop()
		},
	}))
	// Output:
	// menu 200 OK
	// till 403 Forbidden
	// menu 401 Unauthorized
	// <nil>
}

func ask(gateway, agent, key string) {
	req, err := http.NewRequest(http.MethodPost, gateway+"/api/v1/flow/"+agent+"/service/agent", strings.NewReader(`{"question":"hello"}`))
	if err != nil {
		panic(err)
	}
	req.Header = http.Header{"Authorization": {"Bearer " + key}, "Content-Type": {"application/json"}}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		panic(err)
	}
	defer func() { _ = resp.Body.Close() }()
	fmt.Println(agent, resp.Status)
}
