// Package service carries signed calls to a service on the broker, an IAM
// service or a hub, and its signed answers.
package service

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/signeddata"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	purposeRequest  identity.Purpose = "trustmesh.service-request"
	purposeResponse identity.Purpose = "trustmesh.service-response"
	propSignature                    = "signature"

	maxConcurrent = 256
	maxRecent     = 4_000_000
	callTimeout   = 5 * time.Second
	repeatAfter   = 500 * time.Millisecond
)

// request and response may gain fields, since readers skip unknown ones.
type request struct {
	ID       string          `json:"id"`
	From     string          `json:"from"`
	FromType trustcard.Type  `json:"from_type,omitzero"` // absent for a gateway
	Instance string          `json:"instance"`
	To       string          `json:"to"`
	Method   string          `json:"method"`
	Params   json.RawMessage `json:"params"`
}

type response struct {
	Request string          `json:"request"`
	Result  json.RawMessage `json:"result,omitzero"`
	Error   *Error          `json:"error,omitzero"`
}

// Error is a service's answer when it has no result.
type Error struct {
	Type    string `json:"type"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Type + ": " + e.Message }

func seal[T any](member *identity.Member, purpose identity.Purpose, topic broker.Topic, content T) (broker.Message, error) {
	body, err := strictjson.Marshal(content)
	if err != nil {
		return broker.Message{}, err
	}
	signature, err := member.SignData(purpose, body)
	return broker.Message{Topic: topic, Properties: broker.Properties{}.With(propSignature, signature), Body: body}, err
}

// keyWitness notes which key a signature was made with.
type keyWitness struct {
	keys       *registry.Registry
	thumbprint string
}

func (w *keyWitness) Verify(signer trustcard.Component, kid, input string, signature []byte) error {
	key, err := w.keys.VerifyKey(signer, kid, input, signature)
	if err == nil {
		w.thumbprint = key.Thumbprint()
	}
	return err
}

// checkSeal returns the time at which the message stops being fresh, and the
// thumbprint of the key that signed it. With trust off there is no key.
func checkSeal(member *identity.Member, purpose identity.Purpose, signer trustcard.Component, m broker.Message) (until time.Time, key string, err error) {
	if _, repeated := m.Properties.Repeated(); repeated {
		return time.Time{}, "", errors.New("a property appears twice")
	}
	signed, witness := member.Now(), &keyWitness{keys: member.Registry()}
	if settings := member.Settings(); !settings.Disabled {
		statement := signeddata.Statement{Namespace: member.Namespace(), Signer: signer, Purpose: string(purpose), Data: m.Body}
		signed, err = statement.Verify(witness, m.Properties.Get(propSignature), signed, settings.ClockSkew)
	}
	until = signed.Add(member.Settings().ClockSkew + callTimeout)
	if err == nil && member.Now().After(until) {
		err = fmt.Errorf("it was signed at %s, and our clock says %s", signed.UTC().Format(time.RFC3339), member.Now().UTC().Format(time.RFC3339))
	}
	return until, witness.thumbprint, err
}
