package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	calls "github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// MeshSource enrols a mesh's component of type node over the broker, by signing
// with its card key. What is banned or revoked gets [policy.ErrDenied].
func MeshSource(member *identity.Member, hubID string) TokenSource { return meshSource{member, hubID} }

type meshSource struct {
	member *identity.Member
	hubID  string
}

func (s meshSource) Enrol(ctx context.Context, peerID string) (Credential, error) {
	hub, idErr := trustcard.NewComponent(trustcard.Hub, s.hubID)
	params, paramsErr := strictjson.Marshal(hubwire.Holder{PeerID: peerID})
	if err := errors.Join(idErr, paramsErr, s.checkRevoked()); err != nil {
		return Credential{}, err
	}
	client, err := calls.NewClient(ctx, s.member, hub)
	if err != nil {
		return Credential{}, err
	}
	defer client.Close()
	result, err := client.Call(ctx, hubwire.Enrol, params, true)
	if fault, ok := errors.AsType[*calls.Error](err); ok && fault.Type == hubwire.Denied {
		return Credential{}, &policy.Refusal{Kind: policy.ErrDenied, Rule: fault.Message}
	} else if err != nil {
		return Credential{}, err
	}
	var grant hubwire.Grant
	if err := strictjson.Unmarshal(result, &grant); err != nil {
		return Credential{}, fmt.Errorf("the answer of %s: %w", hub, err)
	}
	return Credential{Token: grant.Biscuit, Expires: time.Unix(grant.Expires, 0), HubAddresses: grant.Addresses}, nil
}

// checkRevoked names the cause of what would otherwise be silence.
func (s meshSource) checkRevoked() error {
	for _, d := range []policy.Dependency{
		{Kind: registry.RevokedComponent, Name: s.member.Component().ID()},
		{Kind: registry.RevokedKey, Name: s.member.Keys().Current().Public().Thumbprint()},
		{Kind: registry.RevokedComponent, Name: s.hubID},
	} {
		if s.member.Registry().Revoked(d.Kind, d.Name) {
			return &policy.Refusal{Kind: policy.ErrDenied, Rule: fmt.Sprintf("the %s %s is revoked", d.Kind, d.Name)}
		}
	}
	return nil
}
