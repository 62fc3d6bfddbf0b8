package hub

import (
	"context"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

// exchange turns an agent's chain into a request for the same user. The peer id
// is in the body that the last hop signs.
func (d *desk) exchange(ctx context.Context, call service.Call) (policy.MintRequest, error) {
	var chain hubwire.Chain
	if err := strictjson.Unmarshal(call.Params, &chain); err != nil {
		return policy.MintRequest{}, refuse(hubwire.BadRequest, "the parameters cannot be read: %v", err)
	}
	peer, err := readHolder([]byte(chain.Body))
	if err != nil {
		return policy.MintRequest{}, err
	}
	verified, err := d.verify(ctx, chain)
	switch {
	case err != nil:
		return policy.MintRequest{}, err
	case verified.Caller() != call.From:
		return policy.MintRequest{}, refuse(hubwire.NotHolder, "the chain's last link is signed by %s, not by %s", verified.Caller(), call.From)
	case verified.User().IdP() == policy.MeshIssuer:
		return policy.MintRequest{}, refuse(hubwire.Denied, "the identity provider %q is kept for the nodes of a mesh file", policy.MeshIssuer)
	}
	if !d.turns.track(turnTokens(verified.Links()), d.hub.config.Now()) {
		return policy.MintRequest{}, refuse(string(identity.Overloaded), "%d turns have Biscuits out, which is the limit: try again, or add a hub", maxMintedTurns)
	}
	// A notice that came since the chain was verified found nothing to end.
	return forTask(verified, peer), d.chains.CheckEnded(verified)
}

func (d *desk) verify(ctx context.Context, chain hubwire.Chain) (*identity.Request, error) {
	var (
		request *identity.Request
		refusal *identity.Refusal
		done    = make(chan struct{})
		began   = time.Now()
	)
	d.chains.Admit(chain.Message(), func(r *identity.Request, why *identity.Refusal) {
		request, refusal = r, why
		close(done)
	})
	select {
	case <-ctx.Done():
		return nil, refuse(string(identity.Overloaded), "the chain was not checked in time: try again")
	case <-done:
	}
	if refusal != nil {
		d.hub.metrics.common.Verified(observe.Request, string(refusal.Reason), time.Since(began))
		return nil, refusal
	}
	d.hub.metrics.common.Verified(observe.Request, observe.OK, time.Since(began))
	return request, nil
}

// forTask names the gateway's task, which no agent chose. Revoking anything
// that would end the chain ends the Biscuit too.
func forTask(verified *identity.Request, peer string) policy.MintRequest {
	user, links := verified.User(), verified.Links()
	id := policy.Identity{Subject: user.ID(), Issuer: user.IdP(), Email: user.Email(), Groups: user.Groups(), Roles: user.Roles(), AuthTime: user.AuthTime()}
	if id.AuthTime.IsZero() {
		id.AuthTime = links[0].IssuedAt
	}
	task := &policy.Task{ID: links[0].Task, Actors: user.Chain(), Scopes: user.Scopes()}
	for _, link := range links {
		task.Narrowed = task.Narrowed || link.Narrows
		id.DependsOn = append(id.DependsOn,
			policy.Dependency{Kind: registry.RevokedTask, Name: link.Task}, policy.Dependency{Kind: registry.RevokedToken, Name: link.ID},
			policy.Dependency{Kind: registry.RevokedComponent, Name: link.Signer}, policy.Dependency{Kind: registry.RevokedKey, Name: link.Key})
	}
	for _, name := range turnTokens(links) {
		id.DependsOn = append(id.DependsOn, policy.Dependency{Kind: registry.RevokedToken, Name: name})
	}
	return policy.MintRequest{Identity: id, Peer: peer, Expires: verified.Terms().Expires, Task: task}
}
