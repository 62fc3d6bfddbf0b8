package gateway

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/iamcache"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// serveDocument serves an operation that takes no parameters.
func (g *Gateway) serveDocument(key operationKey) func(http.ResponseWriter, *http.Request, *iamcache.Caller) {
	return g.servePlain(service{[]operationKey{key}, func(c call) (*invocation, error) {
		return &invocation{key: key, reply: func(r result) error { return c.send(r.document, true) }}, nil
	}})
}

type cardsAnswer struct {
	Cards []json.RawMessage `json:"cards"`
}

func (g *Gateway) listCards(_ context.Context, in *invocation) error {
	var answer cardsAnswer
	for _, card := range g.member.Registry().Cards() {
		m, err := card.Message(trustcard.Seconds)
		if err != nil {
			return err
		}
		answer.Cards = append(answer.Cards, m.Body)
	}
	return replyWith(in, answer)
}

type revocationsAnswer struct {
	Version     int64                 `json:"version"`
	Revocations []registry.Revocation `json:"revocations"`
}

// listRevocations gives the list that this gateway enforces.
func (g *Gateway) listRevocations(_ context.Context, in *invocation) error {
	version, list := g.member.Registry().Revocations()
	if version == 0 {
		return errNotSupported
	}
	return replyWith(in, revocationsAnswer{version, list})
}

// serveJWKS gives the keys of all this gateway's replicas that are not revoked.
func (g *Gateway) serveJWKS(w http.ResponseWriter, _ *http.Request) {
	now := g.member.Now()
	keys := slices.DeleteFunc(g.member.Keys().PublicKeys(now), func(key trustcard.PublicKey) bool {
		return g.member.Registry().Revoked(registry.RevokedKey, key.Thumbprint())
	})
	var card struct {
		JWKS json.RawMessage `json:"jwks"`
	}
	m, err := trustcard.Card{Namespace: g.member.Namespace(), Component: g.member.Component(), Keys: keys, IssuedAt: now, ExpiresAt: now}.Message(trustcard.Seconds)
	if err == nil {
		err = strictjson.Unmarshal(m.Body, &card)
	}
	if err != nil {
		writeProblem(w, g.explain(err))
		return
	}
	w.Header().Set("Cache-Control", "max-age=60")
	_ = a2ahttp.WriteJSON(w, http.StatusOK, card.JWKS) // A client that has left cannot be told.
}
