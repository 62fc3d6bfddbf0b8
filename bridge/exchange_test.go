package bridge_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/trustcard"
)

const somePeer = "12D3KooWEyoppNCUx8Yx66oV9fJnriXwCcXwDDUA2kj6vnc6iDEp"

var theHub = brokertest.Member(trustcard.Hub, "hub").Component

// ask sends one call, once the caller and the hub have each other's cards.
func (w *world) ask(from *identity.Member, method string, params json.RawMessage) (errorType string) {
	w.t.Helper()
	client := brokertest.Must(service.NewClient(w.t.Context(), from, theHub))
	defer client.Close()
	_, _ = client.Call(w.t.Context(), "none", json.RawMessage("{}"), true)
	_, err := client.Call(w.t.Context(), method, params, false)
	if fault, ok := errors.AsType[*service.Error](err); ok {
		return fault.Type
	} else if err != nil {
		w.t.Fatal(err)
	}
	return ""
}

// holding returns a request that the gateway signed for an agent, and that agent verified.
func (w *world) holding(holder *identity.Member, user identity.Claims) (request *identity.Request) {
	signed := brokertest.Must(w.gateway.SignUser(user, identity.Outgoing{To: holder.Component(), Task: trustcard.NewTaskID(), Body: []byte("{}")}))
	brokertest.Until(w.t, "the agent has the gateway's card", func() bool {
		done := make(chan *identity.Request, 1)
		holder.Admit(signed.Message, func(r *identity.Request, _ *identity.Refusal) { done <- r })
		request = <-done
		return request != nil
	})
	return request
}

func hop(signer *identity.Member, from *identity.Request, to trustcard.Component, peer string) broker.Message {
	out := identity.Outgoing{To: to, Task: from.Task(), Body: fmt.Appendf(nil, `{"peer_id":%q}`, peer)}
	return brokertest.Must(signer.SignHop(from, nil, out)).Message
}

func TestOnlyAChainsHolderCanExchangeIt(t *testing.T) {
	w := start(t)
	holder, other := w.join("bare", identity.Settings{}), w.join("analyst", identity.Settings{})
	request := w.holding(holder, finance("ada"))
	exchange := func(name string, from *identity.Member, m broker.Message, want string) {
		t.Helper()
		before := w.exchanges()
		if got := w.ask(from, hubwire.Exchange, brokertest.Must(hubwire.Pack(m))); got != want || (w.exchanges() > before) != (want == "") {
			t.Errorf("%s gave %q and %d Biscuits, want %q", name, got, w.exchanges()-before, want)
		}
	}
	good := hop(holder, request, theHub, somePeer)
	exchange("the holder's hop", holder, good, "")
	exchange("the same hop again", holder, good, "replayed")
	exchange("another agent's own hop", other, hop(other, request, theHub, somePeer), "broken_chain")
	exchange("the holder's hop, from another agent", other, hop(holder, request, theHub, somePeer), "not_holder")
	exchange("a hop meant for an agent", holder, hop(holder, request, callertest.Agent("analyst"), somePeer), "wrong_recipient")
	exchange("no peer id", holder, hop(holder, request, theHub, "nobody"), "bad_request")
	exchange("no chain", holder, broker.Message{Body: good.Body}, "missing_token")

	swapped := hop(holder, request, theHub, w.client.PeerID())
	swapped.Body = good.Body
	exchange("another peer than the hop signed", holder, swapped, "message_mismatch")

	direct := brokertest.Must(w.gateway.SignUser(finance("ada"), identity.Outgoing{To: theHub, Task: trustcard.NewTaskID(), Body: good.Body}))
	exchange("a token without a hop", holder, direct.Message, "not_holder")

	asNode := identity.Claims{Subject: "node/tools", IdP: policy.MeshIssuer, Scopes: []string{"*"}}
	exchange("a user named like a node", holder, hop(holder, w.holding(holder, asNode), theHub, somePeer), "denied")

	if got := w.ask(holder, hubwire.Enrol, good.Body); got != "bad_request" {
		t.Errorf("an agent that enrols gets %q", got)
	}
	if got := w.ask(w.join("tools", identity.Settings{}), hubwire.Exchange, brokertest.Must(hubwire.Pack(hop(holder, request, theHub, somePeer)))); got != "bad_request" {
		t.Errorf("a node that exchanges gets %q", got)
	}

	// Signer.SignHop does not look at the list, so the hub must.
	w.revoke("user", "ada", false)
	brokertest.Until(t, "the hub refuses the revoked user", func() bool {
		signed := brokertest.Must(holder.Signer.SignHop(request, nil, identity.Outgoing{To: theHub, Task: request.Task(), Body: good.Body}))
		return w.ask(holder, hubwire.Exchange, brokertest.Must(hubwire.Pack(signed.Message))) == "revoked"
	})
}

func TestABiscuitIsShortAndNeedsABinding(t *testing.T) {
	w := start(t)
	for _, ttl := range []time.Duration{time.Hour, 2 * time.Minute} {
		w.gateway = w.playGateway(identity.Settings{TokenTTL: ttl})
		before := time.Now()
		task, _ := w.task(finance("ada"), "all")
		signed := time.Now()
		pass := brokertest.Must(task.Exchange(t.Context(), "hub", somePeer))
		earliest, latest := before.Add(policy.MaxTaskLifetime), time.Now().Add(policy.MaxTaskLifetime)
		if ttl < policy.MaxTaskLifetime {
			earliest, latest = before.Add(ttl), signed.Add(ttl)
		}
		if pass.Expires.Before(earliest.Truncate(time.Second)) || pass.Expires.After(latest) {
			t.Errorf("under a token of %s the Biscuit expires at %s, want from %s to %s", ttl, pass.Expires, earliest, latest)
		}
	}
	w.gateway = w.playGateway(identity.Settings{BaseForm: true})
	task, _ := w.task(finance("ada"), "all")
	w.wantDenied(task, "warehouse", "unbound")
}
