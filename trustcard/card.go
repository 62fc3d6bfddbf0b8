package trustcard

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Card lists the public keys of one running replica of a component.
type Card struct {
	Namespace Namespace
	Component Component
	Instance  Instance
	Keys      []PublicKey
	IssuedAt  time.Time
	ExpiresAt time.Time
	// IAM, on a gateway's card, is the id of the mesh's IAM service. It tells
	// verifiers that they need its revocation list.
	IAM string
	// Features are what the replica announces.
	Features []Feature
}

// wireCard may gain fields, since readers skip unknown ones. A field's meaning
// never changes: that would take a new version level in the topic.
type wireCard struct {
	Type      string  `json:"component_type"`
	ID        string  `json:"component_id"`
	Namespace string  `json:"namespace"`
	Instance  string  `json:"instance,omitzero"`
	JWKS      keySet  `json:"jwks"`
	IssuedAt  float64 `json:"issued_at"`
	ExpiresAt float64 `json:"expires_at"`
	IAM       string  `json:"iam,omitzero"`

	Features json.RawMessage `json:"features,omitzero"`
}

type keySet struct {
	Keys []json.RawMessage `json:"keys"`
}

// TimeUnit is how a card's times are written.
type TimeUnit int

// The units of time. Readers take either.
const (
	Seconds TimeUnit = iota
	Milliseconds
)

func (u TimeUnit) write(t time.Time) float64 {
	if u == Milliseconds {
		return float64(t.UnixMilli())
	}
	return float64(t.Unix())
}

func readTime(value float64) time.Time {
	const latest = 1e14 // Keeps the conversion in range; trust ends far sooner anyway.
	if value <= millisecondsAbove {
		value *= 1000
	}
	return time.UnixMilli(int64(min(value, latest)))
}

// Message returns the card on its topic.
func (c Card) Message(unit TimeUnit) (broker.Message, error) {
	w := wireCard{
		Type: string(c.Component.typ), ID: c.Component.id, Namespace: c.Namespace.String(), Instance: c.Instance.name,
		IssuedAt: unit.write(c.IssuedAt), ExpiresAt: unit.write(c.ExpiresAt), IAM: c.IAM,
	}
	if len(c.Features) > 0 {
		w.Features, _ = strictjson.Marshal(c.Features) // Strings always encode.
	}
	for _, k := range c.Keys {
		key, err := encodeJWK(k)
		if err != nil {
			return broker.Message{}, fmt.Errorf("write key %s: %w", k.id, err)
		}
		w.JWKS.Keys = append(w.JWKS.Keys, key)
	}
	body, err := strictjson.Marshal(w)
	return broker.Message{Topic: c.Namespace.Card(c.Component), Body: body}, err
}

// ParseCard reads a card as it came from the broker. The topic says whose card
// it is, and a body that disagrees is refused. The card's times are not
// compared with any clock here: package registry does that.
func ParseCard(ns Namespace, m broker.Message) (Card, error) {
	levels := ns.levels(m.Topic)
	if len(levels) != 3 || levels[0] != "trust" {
		return Card{}, fmt.Errorf("%s is not a card topic of the namespace %s", m.Topic, ns)
	}
	owner, err := NewComponent(Type(levels[1]), levels[2])
	if err != nil {
		return Card{}, err
	}
	if size := len(m.Body); size > maxCardBytes {
		return Card{}, fmt.Errorf("the card has %d bytes, and the limit is %d", size, maxCardBytes)
	}
	if err := checkDelivery(m.Properties); err != nil {
		return Card{}, err
	}
	var w wireCard
	if err := strictjson.Unmarshal(m.Body, &w); err != nil {
		return Card{}, err
	}
	if w.Type != string(owner.typ) || w.ID != owner.id || w.Namespace != ns.String() {
		return Card{}, fmt.Errorf("the card says %.70q %.70q in %.70q, but its topic belongs to %s in %s", w.Type, w.ID, w.Namespace, owner, ns)
	}
	if w.IssuedAt <= 0 || w.ExpiresAt <= 0 {
		return Card{}, errors.New("the card needs issued_at and expires_at")
	}
	card := Card{Namespace: ns, Component: owner, IssuedAt: readTime(w.IssuedAt), ExpiresAt: readTime(w.ExpiresAt)}
	card.Features = readFeatures(w.Features)
	if card.Instance, err = ParseInstance(w.Instance); err != nil {
		return Card{}, err
	}
	if card.IAM = w.IAM; card.IAM != "" {
		if _, err := NewComponent(IAM, card.IAM); err != nil {
			return Card{}, fmt.Errorf("the card's iam: %w", err)
		}
	}
	if card.Keys, err = w.JWKS.usable(); err != nil {
		return Card{}, err
	}
	return card, nil
}

// checkDelivery refuses what the NATS server itself may have published: it does
// that for JetStream without checking the original sender's ACL.
func checkDelivery(properties broker.Properties) error {
	for _, p := range properties {
		name := strings.ToLower(p.Name)
		if strings.HasPrefix(name, "nats-") && !strings.HasPrefix(name, "nats-trace-") && name != "nats-msg-id" {
			return fmt.Errorf("the card has the header %.40q, so JetStream may have put it there past the ACL", p.Name)
		}
	}
	if name, repeated := properties.Repeated(); repeated {
		return fmt.Errorf("the property %.40q appears twice", name)
	}
	return nil
}

// privateMembers are the secret members of every kind of JWK.
var privateMembers = []string{"d", "p", "q", "dp", "dq", "qi", "oth", "k", "priv"}

// jwkMembers is a JWK of any kind.
type jwkMembers map[string]json.RawMessage

// text returns a string member; one of another type comes back as its JSON.
func (m jwkMembers) text(name string) (value string) {
	if m[name] != nil && strictjson.Unmarshal(m[name], &value) != nil {
		return string(m[name])
	}
	return value
}

func (s keySet) usable() ([]PublicKey, error) {
	if len(s.Keys) > maxKeysPerCard {
		return nil, fmt.Errorf("the card has %d keys, and the limit is %d", len(s.Keys), maxKeysPerCard)
	}
	var keys []PublicKey
	seen := map[string]bool{}
	for _, raw := range s.Keys {
		var m jwkMembers
		if err := strictjson.Unmarshal(raw, &m); err != nil {
			return nil, errors.New("a key in the card is not a JSON object")
		}
		for _, name := range privateMembers {
			if !strictjson.IsNull(m[name]) {
				return nil, fmt.Errorf("the card holds private key material (%q): replace that key, and publish only the public part", name)
			}
		}
		id := m.text("kid")
		if id != "" && seen[id] {
			return nil, fmt.Errorf("the card repeats the kid %.50q", id)
		}
		seen[id] = true
		use, alg := m.text("use"), m.text("alg")
		if m.text("kty") != "EC" || m.text("crv") != "P-256" || use != "" && use != "sig" || alg != "" && alg != "ES256" || id == "" || len(id) > maxKeyIDBytes {
			continue
		}
		key, err := decodeJWK(id, m.text("x"), m.text("y"))
		if err != nil {
			return nil, fmt.Errorf("key %.50q: %w", id, err)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, errors.New("the card has no usable key: it needs an EC P-256 signing key with a kid")
	}
	return keys, nil
}
