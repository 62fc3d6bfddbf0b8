package agent

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Pass lets one libp2p peer act for a task's user. Treat the Biscuit as a secret.
type Pass struct {
	Biscuit []byte
	Expires time.Time
	// HubKey signed the Biscuit, and HubAddresses are the hub's multiaddresses.
	HubKey       ed25519.PublicKey
	HubAddresses []string
}

// Context ends when this turn of the task does. It is the handler's.
func (t *Task) Context() context.Context { return t.ctx }

// Exchange trades the task's verified chain for a Biscuit, at a hub that the
// agent lists in its calls. Package bridge does this for a handler, and uses
// the result; call it yourself only to bring a libp2p peer of your own.
func (t *Task) Exchange(ctx context.Context, hubID, peerID string) (Pass, error) {
	ctx, cancel := context.WithCancelCause(observe.Under(ctx, t.ctx))
	defer cancel(nil)
	defer context.AfterFunc(t.ctx, func() { cancel(context.Cause(t.ctx)) })()
	grant, err := t.exchange(ctx, hubID, peerID)
	if err == nil || ctx.Err() == nil { // Giving up is not the hub's verdict.
		t.noteHub(hubID, err)
	}
	if err != nil {
		return Pass{}, fmt.Errorf("exchange the task at the hub %.70s: %w", hubID, err)
	}
	return Pass{grant.Biscuit, time.Unix(grant.Expires, 0), grant.HubKey, grant.Addresses}, nil
}

func (t *Task) exchange(ctx context.Context, hubID, peerID string) (grant hubwire.Grant, err error) {
	mesh := t.record.server.mesh
	hub, idErr := trustcard.NewComponent(trustcard.Hub, hubID)
	body, bodyErr := strictjson.Marshal(hubwire.Holder{PeerID: peerID})
	if err := errors.Join(context.Cause(t.ctx), idErr, bodyErr); err != nil {
		return grant, err
	}
	client, err := mesh.hubs.client(ctx, mesh.member, hub)
	if err != nil {
		return grant, fmt.Errorf("%w: check that %s lists %s in its calls", err, mesh.cfg.ID, hubID)
	}
	result, err := client.CallAfresh(ctx, hubwire.Exchange, func() (json.RawMessage, error) {
		signed, err := t.signHop(t.chain(), nil, identity.Outgoing{To: hub, Task: t.request.Task(), Body: body})
		if err != nil {
			return nil, err
		}
		return hubwire.Pack(signed.Message)
	})
	if err == nil {
		err = strictjson.Unmarshal(result, &grant)
	}
	return grant, err
}

// hubClients holds a client for each hub that a handler has asked.
type hubClients struct {
	mu     sync.Mutex
	all    map[trustcard.Component]*service.Client
	closed bool
}

func (h *hubClients) client(ctx context.Context, member *identity.Member, hub trustcard.Component) (*service.Client, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.closed:
		return nil, errors.New("the agent has stopped")
	case h.all[hub] != nil:
		return h.all[hub], nil
	case len(h.all) >= maxHubs:
		return nil, fmt.Errorf("the agent has asked %d hubs, which is the limit", maxHubs)
	case h.all == nil:
		h.all = map[trustcard.Component]*service.Client{}
	}
	client, err := service.NewClient(ctx, member, hub)
	if err == nil {
		h.all[hub] = client
	}
	return client, err
}

func (h *hubClients) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	for _, client := range h.all {
		client.Close()
	}
}
