package remote_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/remote"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

// The last character is what JSON makes of any invalid byte.
const key = "an-example-key-of-some-length\uFFFD"

func Example() {
	stage := callertest.NewStage() // A broker. In a program, members come from identity.Join.
	defer stage.Close()
	service := callertest.Join(stage, stage.Broker, trustcard.IAM, "iam", identity.Config{}).Member
	gateway := callertest.Join(stage, stage.Broker, trustcard.Gateway, "web", identity.Config{}).Member

	ctx := context.Background()
	stop, err := remote.Serve(ctx, service, iam.DenyAll())
	if err != nil {
		panic(err)
	}
	defer stop()
	regime, err := remote.Connect(ctx, gateway, "iam")
	if err != nil {
		panic(err)
	}
	defer regime.Close()
	_, err = regime.Authenticate(ctx, "any key")
	fmt.Println(errors.Is(err, iam.ErrAuthFailure))
	// Output: true
}

func connect(t *testing.T) (*brokertest.Broker, callertest.Member, *remote.Client) {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.IAM, "iam")}})
	web := callertest.Join(t, b, trustcard.Gateway, "web", identity.Config{})
	client := brokertest.Must(remote.Connect(t.Context(), web.Member, "iam"))
	t.Cleanup(client.Close)
	return b, web, client
}

func serve(t *testing.T, b *brokertest.Broker, regime iam.Regime) {
	t.Cleanup(brokertest.Must(remote.Serve(t.Context(), callertest.Join(t, b, trustcard.IAM, "iam", identity.Config{}).Member, regime)))
}

// mirror answers with what it was asked, to show that every field crosses.
type mirror struct{ iam.Regime }

var someTime = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)

func (mirror) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	switch {
	case credential == "tm_wrong":
		return iam.Identity{}, errors.Join(iam.ErrAuthFailure, iam.ErrFinal)
	case credential == "tm_unknowable":
		return iam.Identity{}, errors.Join(errors.New("the database is away"), iam.ErrFinal)
	case credential != key:
		return iam.Identity{}, iam.ErrAuthFailure
	}
	return iam.Identity{Handle: credential, Workspace: "w", PrincipalID: "p", Source: "s", Expires: someTime}, nil
}

func (mirror) Attest(_ context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	if len(flows) == 0 {
		return identity.Claims{}, errors.New("the database is away")
	}
	return identity.Claims{Subject: fmt.Sprint(who), Email: "e", Groups: []string{fmt.Sprint(flows)}, AuthTime: someTime}, nil
}

func (mirror) Manage(_ context.Context, _ iam.Identity, _ string, body json.RawMessage) (json.RawMessage, error) {
	if string(body) == "1" {
		return nil, fmt.Errorf("wrapped: %w", iam.Errorf(iam.Duplicate, "%q exists", "é"))
	}
	return body, nil
}

// answers puts the same questions to any regime.
func answers(ctx context.Context, r iam.Regime) (lines []string) {
	note := func(result any, err error) {
		refusal, _ := errors.AsType[*iam.Error](err)
		lines = append(lines, fmt.Sprintf("%+v failed=%t auth=%t denied=%t unsupported=%t final=%t %#v",
			result, err != nil, errors.Is(err, iam.ErrAuthFailure), errors.Is(err, iam.ErrDenied), errors.Is(err, iam.ErrNotSupported), errors.Is(err, iam.ErrFinal), refusal))
	}
	for _, credential := range []string{key, "", "wrong", "tm_wrong", "tm_unknowable", strings.Replace(key, "\uFFFD", "\xff", 1), strings.Repeat("k", 9<<20)} {
		note(r.Authenticate(ctx, credential))
	}
	known, _ := r.Authenticate(ctx, key)
	check := iam.Check{Capability: iam.CapAgent, Resource: iam.Resource{Workspace: "w", Flow: "f"}, Parameters: map[string]string{"a": "b"}}
	for _, who := range []iam.Identity{known, {}} {
		note(r.Authorise(ctx, who, check))
		note(r.AuthoriseMany(ctx, who, nil))
		note(r.AuthoriseMany(ctx, who, []iam.Check{check, {}}))
		note(r.Attest(ctx, who, nil))
		note(r.Attest(ctx, who, []iam.Resource{check.Resource}))
		for _, body := range []json.RawMessage{nil, {}, json.RawMessage(`{"a":[1]}`), json.RawMessage(`null`), json.RawMessage(`1`)} {
			note(r.Manage(ctx, who, "op", body))
		}
	}
	return lines
}

func TestSameAnswersAsInProcess(t *testing.T) {
	t.Parallel()
	for name, regime := range map[string]iam.Regime{
		"deny all": iam.DenyAll(), "mirror": mirror{iam.DenyAll()},
	} {
		t.Run(name, func(t *testing.T) {
			b, _, client := connect(t)
			serve(t, b, regime)
			got := answers(t.Context(), client)
			for i, want := range answers(t.Context(), regime) {
				if got[i] != want {
					t.Errorf("question %d: got %s, want %s", i, got[i], want)
				}
			}
		})
	}
}

func TestAbsentServiceIsNoAuthFailureAndMayStartLater(t *testing.T) {
	b, _, client := connect(t)
	if _, err := client.Authenticate(t.Context(), key); err == nil || errors.Is(err, iam.ErrAuthFailure) || !strings.Contains(err.Error(), "did not answer") {
		t.Errorf("without the service: %v", err)
	}
	serve(t, b, mirror{})
	if who, err := client.Authenticate(t.Context(), key); err != nil || who.Handle != key {
		t.Errorf("with the service: %+v, %v", who, err)
	}
}

func TestOnlyAnIAMComponentServes(t *testing.T) {
	_, web, _ := connect(t)
	if _, err := remote.Serve(t.Context(), web.Member, iam.DenyAll()); err == nil || !strings.Contains(err.Error(), "type iam") {
		t.Errorf("got %v", err)
	}
}
