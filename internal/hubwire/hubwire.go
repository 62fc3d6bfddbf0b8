// Package hubwire is the JSON of a hub's service on the broker. It lies outside
// bridge so that an agent can ask without linking libp2p. Every layout may gain
// fields, since readers skip unknown ones.
package hubwire

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// The methods.
const (
	// Enrol takes a [Holder] from a node.
	Enrol = "enrol"
	// Exchange takes a [Chain] from an agent.
	Exchange = "exchange"
)

// The types of error, beside each reason for which a chain can be refused.
const (
	BadRequest = "bad_request"
	NotHolder  = "not_holder"
	Denied     = "denied"
)

// Holder names the libp2p peer that is to hold a Biscuit.
type Holder struct {
	PeerID string `json:"peer_id"`
}

// Chain is a request as an agent would delegate it, but bound to the hub.
type Chain struct {
	Properties map[string]string `json:"properties"`
	// Body is the JSON of a [Holder]. It is text because the last hop signs its bytes.
	Body string `json:"body"`
}

// Pack returns the parameters of an exchange.
func Pack(m broker.Message) (json.RawMessage, error) {
	chain := Chain{Properties: map[string]string{}, Body: string(m.Body)}
	for _, p := range m.Properties {
		chain.Properties[p.Name] = p.Value
	}
	return strictjson.Marshal(chain)
}

// Message is what the verifier checks.
func (c Chain) Message() broker.Message {
	m := broker.Message{Body: []byte(c.Body)}
	for _, name := range slices.Sorted(maps.Keys(c.Properties)) {
		m.Properties = append(m.Properties, broker.Property{Name: name, Value: c.Properties[name]})
	}
	return m
}

// Grant is the result of either method.
type Grant struct {
	Biscuit []byte `json:"biscuit"`
	// Expires is in seconds since 1970.
	Expires int64 `json:"expires"`
	// HubKey is the Ed25519 root key that signed the Biscuit.
	HubKey []byte `json:"hub_key"`
	// Addresses are the hub's multiaddresses, each ending in its peer id.
	Addresses []string `json:"addresses"`
}
