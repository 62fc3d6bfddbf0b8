package revocation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

// Around returns the regime with the management operations revoke,
// lift-revocation and list-revocations, and with logout for callers whom the
// regime cannot log out itself.
//
// Before a user is revoked, the regime gets the operation revoke-user with
// {"sub","idp"}. It should end that user's lasting credentials, and may answer
// {"subs":[{"sub","idp"}]} with further identities to revoke. Before a token is,
// it gets revoke-token with {"token_id"}, to end a credential that would outlast
// the entry. A regime need support neither.
func (a *Authority) Around(regime iam.Regime) iam.Regime { return managed{regime, a} }

type managed struct {
	iam.Regime
	authority *Authority
}

type user struct {
	Subject string `json:"sub"`
	IdP     string `json:"idp"` //nolint:revive // Identity provider is spelled IdP.
}

type token struct {
	ID string `json:"token_id"`
}

func (m managed) Manage(ctx context.Context, who iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	switch operation {
	case "revoke", "lift-revocation", "list-revocations":
		if m.authority.member.Settings().Disabled {
			return nil, fmt.Errorf("%w: trust is turned off, so nothing checks revocations", iam.ErrNotSupported)
		}
	case "logout":
		return m.logout(ctx, who, body)
	default:
		return m.Regime.Manage(ctx, who, operation, body)
	}
	if operation == "list-revocations" {
		return m.list(ctx)
	}
	var result struct {
		Revocation registry.Revocation `json:"revocation"`
	}
	err := strictjson.Unmarshal(body, &result.Revocation)
	switch {
	case err != nil:
		err = iam.Errorf(iam.InvalidArgument, `the body must be {"kind","name"}, with "idp" for a user: %v`, err)
	case operation == "revoke":
		result.Revocation, err = m.revoke(ctx, who, result.Revocation)
	default:
		result.Revocation, err = m.authority.lift(ctx, result.Revocation)
	}
	if err != nil {
		return nil, err
	}
	return strictjson.Marshal(result)
}

func (m managed) list(ctx context.Context) (json.RawMessage, error) {
	version, entries, err := m.authority.store.all(ctx, m.authority.member.Now())
	if err != nil {
		return nil, err
	}
	return strictjson.Marshal(struct {
		Version     int64             `json:"version"`
		Revocations []json.RawMessage `json:"revocations"`
	}{version, entries})
}

func (m managed) revoke(ctx context.Context, who iam.Identity, e registry.Revocation) (registry.Revocation, error) {
	// This is not in checkRevocable, so that no name keeps a disabled user off the list.
	if printable.IsCredential(e.Name) {
		return e, iam.Errorf(iam.InvalidArgument, "that is a credential itself, and the list is no secret: revoke the token by its jti, or by the API key's id")
	}
	if err := m.authority.checkRevocable(e); err != nil {
		return e, err
	}
	named := user{e.Name, e.IdP}
	var further []user
	var err error
	switch e.Kind {
	case registry.RevokedUser:
		further, err = tell(ctx, m.Regime, who, "revoke-user", named)
	case registry.RevokedToken:
		_, err = tell(ctx, m.Regime, who, "revoke-token", token{e.Name})
	default:
	}
	if err != nil {
		return e, err
	}
	e, err = m.authority.revoke(ctx, e)
	for _, other := range further {
		if other != named {
			err = errors.Join(err, m.authority.Revoke(ctx, registry.Revocation{Kind: registry.RevokedUser, Name: other.Subject, IdP: other.IdP}))
		}
	}
	return e, err
}

func tell[T user | token](ctx context.Context, regime iam.Regime, who iam.Identity, operation string, named T) ([]user, error) {
	body, err := strictjson.Marshal(named)
	if err != nil {
		return nil, err
	}
	var answer struct {
		Subs []user `json:"subs"`
	}
	switch body, err = regime.Manage(ctx, who, operation, body); {
	case errors.Is(err, iam.ErrNotSupported):
		return nil, nil
	case err == nil && len(body) > 0:
		err = strictjson.Unmarshal(body, &answer)
	}
	return answer.Subs, err
}

func (m managed) logout(ctx context.Context, who iam.Identity, body json.RawMessage) (json.RawMessage, error) {
	result, err := m.Regime.Manage(ctx, who, "logout", body)
	if !errors.Is(err, iam.ErrNotSupported) || who.TokenID == "" {
		return result, err
	}
	if err := m.authority.Revoke(ctx, registry.Revocation{Kind: registry.RevokedToken, Name: who.TokenID}); err != nil {
		return nil, err
	}
	return json.RawMessage(`{}`), nil
}
