package hub

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/reports"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/trustcard"
)

const nodeTokenLifetime = time.Hour

// Roster says whether a component of type node may enrol, and in which groups.
type Roster func(nodeID string) (groups []string, listed bool)

// desk is the hub's service on the broker.
type desk struct {
	hub     *Hub
	member  *identity.Member
	chains  *identity.Verifier
	roster  Roster
	turns   *turns
	reports *reports.Reporter
}

// ServeMesh joins the hub to a mesh until stop is called, which must be before
// [Hub.Close]. Agents can then exchange their tasks for Biscuits, the roster's
// nodes enrol, and the mesh's revocations and the ends of tasks reach every node.
func (h *Hub) ServeMesh(ctx context.Context, member *identity.Member, roster Roster) (stop func(), err error) {
	self := member.Component()
	if self.Type() != trustcard.Hub || member.Settings().Disabled || roster == nil || !h.config.OnMesh {
		return nil, fmt.Errorf("%w: %s must be of type hub, with trust on, a roster and OnMesh set", ErrConfig, self)
	}
	d := &desk{hub: h, member: member, roster: roster, turns: newTurns(h)}
	// The policy says what a user may do here, so no scope is demanded.
	d.chains, err = identity.NewVerifier(identity.Config{
		Namespace: member.Namespace(), Component: self, Keys: member.Keys(), Settings: member.Settings(),
		RequireScopes: []string{}, RequireBinding: true, Now: member.Now, Logger: h.log,
	}, member.Registry())
	if err != nil {
		return nil, err
	}
	following := routines.NewGroup(ctx)
	if err := h.followRevocations(following, member.Registry()); err != nil {
		return nil, err
	}
	stopHearing, err := notice.Follow(ctx, member, d.chains, d.turns.end)
	if err != nil {
		following.Stop()
		return nil, err
	}
	following.Go(d.turns.tellNodes)
	d.reports = reports.NewReporter(ctx, member)
	stopServing, err := service.ServeTo(ctx, member, []trustcard.Type{trustcard.Agent, trustcard.Node}, d.answer)
	if err != nil {
		stopHearing()
		following.Stop()
		d.reports.Close()
		return nil, err
	}
	return func() { stopServing(); stopHearing(); following.Stop(); d.reports.Close() }, nil
}

func (d *desk) answer(ctx context.Context, call service.Call) (_ json.RawMessage, fault *service.Error) {
	result, err := d.grant(ctx, call)
	if err == nil {
		return result, nil
	}
	if refusal, ok := errors.AsType[*identity.Refusal](err); ok { // The verifier has logged the cause.
		d.reports.Refused(refusal)
		return nil, &service.Error{Type: string(refusal.Reason), Message: "the hub refused the task's chain, and its log says why"}
	}
	d.hub.refusals.Warn("refused a Biscuit", zap.Stringer("caller", call.From), zap.Error(err))
	defer func() { d.report(call, fault) }()
	fault, ok := errors.AsType[*service.Error](err)
	switch {
	case ok:
		return nil, fault
	case errors.Is(err, policy.ErrBusy):
		return nil, refuse(string(identity.Overloaded), "%v", err)
	}
	if refusal, ok := errors.AsType[*policy.Refusal](err); ok {
		return nil, refuse(hubwire.Denied, "%s", refusal.Rule)
	}
	return nil, refuse(hubwire.Denied, "%v", err)
}

// report leaves out the cause of a bad request, which may quote it.
func (d *desk) report(call service.Call, fault *service.Error) {
	detail := "asked by " + call.From.String()
	if fault.Type != hubwire.BadRequest {
		detail += ": " + fault.Message
	}
	d.reports.Report(fault.Type, "", detail)
}

func refuse(kind, format string, args ...any) *service.Error {
	return &service.Error{Type: kind, Message: fmt.Sprintf(format, args...)}
}

func (d *desk) grant(ctx context.Context, call service.Call) (_ json.RawMessage, err error) {
	var request policy.MintRequest
	switch from := call.From.Type(); {
	case from == trustcard.Node && call.Method == hubwire.Enrol:
		request, err = d.enrol(call)
	case from == trustcard.Agent && call.Method == hubwire.Exchange:
		request, err = d.exchange(ctx, call)
	default:
		err = refuse(hubwire.BadRequest, "a node may call %s and an agent %s, but %s called %.40q", hubwire.Enrol, hubwire.Exchange, call.From, call.Method)
	}
	if err != nil {
		return nil, err
	}
	key := d.hub.PublicKey()
	minted, err := d.hub.Mint(ctx, request)
	if err != nil {
		return nil, err
	}
	if !key.Equal(d.hub.PublicKey()) { // It was rotated meanwhile, so either key may have signed.
		key = d.hub.PublicKey()
		if minted, err = d.hub.Mint(ctx, request); err != nil {
			return nil, err
		}
	}
	d.hub.log.Info("granted a Biscuit", zap.Stringer("caller", call.From), zap.String("user", request.Identity.Subject), zap.String("peer", request.Peer))
	return strictjson.Marshal(hubwire.Grant{Biscuit: minted.Token, Expires: minted.Expires.Unix(), HubKey: key, Addresses: d.hub.Addresses()})
}

func (d *desk) enrol(call service.Call) (policy.MintRequest, error) {
	id, now := call.From.ID(), d.member.Now()
	groups, listed := d.roster(id)
	if !listed {
		return policy.MintRequest{}, refuse(hubwire.Denied, "%s is no node of this hub: add it to the hub's mesh file, and send the hub a SIGHUP", id)
	}
	if err := d.member.Registry().RevocationsCurrent(); err != nil {
		return policy.MintRequest{}, refuse(string(identity.RevocationsStale), "%v", err)
	}
	peer, err := readHolder(call.Params)
	return policy.MintRequest{Identity: policy.NodeIdentity(id, groups, call.Key, now), Peer: peer, Expires: now.Add(nodeTokenLifetime)}, err
}

func readHolder(text []byte) (peerID string, _ error) {
	var holder hubwire.Holder
	err := strictjson.Unmarshal(text, &holder)
	if err == nil {
		_, err = p2p.ParseID(holder.PeerID)
	}
	if err != nil {
		return "", refuse(hubwire.BadRequest, `name a libp2p peer, as in {"peer_id":"12D3KooW…"}: %v`, err)
	}
	return holder.PeerID, nil
}
