package remote

import (
	"context"
	"encoding/json"
	"fmt"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

const maxCredentialBytes = 64 << 10

// Client is an [iam.Regime] that asks an iam component. A call that gets no
// authentic answer within five seconds fails.
type Client struct{ calls *service.Client }

// Connect returns a client for the iam component with the given id, which need
// not be running yet. The member must be a gateway.
func Connect(ctx context.Context, member *identity.Member, iamID string) (*Client, error) {
	component, err := trustcard.NewComponent(trustcard.IAM, iamID)
	if err != nil {
		return nil, err
	}
	calls, err := service.NewClient(ctx, member, component)
	if err != nil {
		return nil, err
	}
	return &Client{calls}, nil
}

// Close stops listening for answers.
func (c *Client) Close() { c.calls.Close() }

func ask[T any](ctx context.Context, c *Client, method string, p params) (result T, err error) {
	raw, err := strictjson.Marshal(p)
	if err != nil {
		return result, err
	}
	// Only management changes anything, so all else may be repeated.
	answer, err := c.calls.Call(ctx, method, raw, method != methodManage)
	if err != nil || len(answer) == 0 && method == methodManage {
		return result, fromWire(err)
	}
	if err := strictjson.Unmarshal(answer, &result); err != nil {
		return result, fmt.Errorf("the IAM service's answer to %s: %w", method, err)
	}
	return result, nil
}

// Authenticate implements [iam.Regime].
func (c *Client) Authenticate(ctx context.Context, credential string) (iam.Identity, error) {
	// JSON would turn one invalid credential into another, which might be valid.
	if !utf8.ValidString(credential) || len(credential) > maxCredentialBytes {
		return iam.Identity{}, fmt.Errorf("%w: the credential is not UTF-8 of at most %d bytes", iam.ErrAuthFailure, maxCredentialBytes)
	}
	return ask[iam.Identity](ctx, c, methodAuthenticate, params{Credential: credential})
}

// Authorise implements [iam.Regime].
func (c *Client) Authorise(ctx context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	return authoriser.One(ctx, c, who, check)
}

// AuthoriseMany implements [iam.Regime].
func (c *Client) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	decisions, err := ask[[]iam.Decision](ctx, c, methodAuthorise, params{Identity: who, Checks: checks})
	if err == nil && len(decisions) != len(checks) {
		return nil, fmt.Errorf("the IAM service gave %d decisions for %d checks", len(decisions), len(checks))
	}
	return decisions, err
}

// Attest implements [iam.Regime].
func (c *Client) Attest(ctx context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	return ask[identity.Claims](ctx, c, methodAttest, params{Identity: who, Flows: flows})
}

// Manage implements [iam.Regime].
func (c *Client) Manage(ctx context.Context, who iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	if len(body) == 0 {
		body = nil // Empty is not JSON, and nil is left out.
	}
	return ask[json.RawMessage](ctx, c, methodManage, params{Identity: who, Operation: operation, Body: body})
}
