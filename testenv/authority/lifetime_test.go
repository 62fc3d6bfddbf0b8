package authority_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const lifetimeMesh = `components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: iam, id: iam} # main
  - {type: agent, id: worker, upstream: BACKEND} # main
  - {type: agent, id: modern, upstream: BACKEND, calls: [worker]} # main
  - {type: agent, id: mixed, upstream: BACKEND, calls: [worker, bare]} # main
  - {type: agent, id: brief, upstream: BACKEND, agent: {max_turn_seconds: 5}} # main
  - {type: agent, id: bare, external: true}
  - {type: agent, id: endless, external: true, calls: [worker], agent: {max_turn_seconds: 8}}
`

func TestLifetimes(t *testing.T) {
	t.Parallel()
	onEachBroker(t, lifetimeMesh, func(m *mesh) {
		m.run("tokens last five minutes", func(m *mesh) { m.wantLifetime("modern", 5*time.Minute) })
		m.run("tokens last an hour if an agent in reach takes no renewals", tokensLastLongerWithoutRenewal)
		m.run("a turn times out", turnTimesOut)
		m.run("a turn times out whatever its agent does", turnTimesOutAtTheGateway)
	})
}

type claims struct {
	IssuedAt float64 `json:"iat"`
	Expires  float64 `json:"exp"`
	Turn     string  `json:"turn"`
}

// claimsOf reads a request's token, and does not verify it.
func claimsOf(request broker.Message) (c claims) {
	payload := strings.Split(request.Properties.Get(tokenProperty), ".")[1]
	if err := json.Unmarshal(brokertest.Must(jws.Decode(payload)), &c); err != nil {
		panic(err)
	}
	return c
}

func (m *mesh) wantLifetime(agentID string, want time.Duration) {
	m.t.Helper()
	tap := m.tap(agentID)
	m.admin(agentID).wantServed()
	token := claimsOf(m.nextRequest(tap))
	// The grant's time runs from before the request is signed.
	if got := time.Duration(token.Expires-token.IssuedAt) * time.Second; got > want || got < want-15*time.Second {
		m.t.Errorf("the token lasts %s, want %s", got, want)
	}
}

func tokensLastLongerWithoutRenewal(m *mesh) {
	// Once it has checked a receipt, the gateway has the agent's card.
	r, admin := m.rogue("bare"), m.admin("bare")
	id, request := r.take(admin)
	r.answer(request, a2a.StateCompleted, true)
	m.wantState(admin.awaitEnd(id), a2a.StateCompleted, "")
	m.wantLifetime("mixed", time.Hour)
}

func turnTimesOut(m *mesh) {
	admin := m.admin("brief")
	id, running := admin.hold()
	m.wantState(admin.awaitEnd(id), a2a.StateFailed, taskwire.ReasonTimeout)
	brokertest.Next(m.t, running.stopped)
}

func turnTimesOutAtTheGateway(m *mesh) {
	r, admin := m.rogue("endless"), m.admin("endless")
	id, request := r.take(admin)
	m.wantState(admin.awaitEnd(id), a2a.StateFailed, taskwire.ReasonTimeout)
	m.awaitEnded("an agent", time.Now(), r.delegation(request, "worker"))
}
