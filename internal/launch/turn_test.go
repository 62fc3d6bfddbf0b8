package launch

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

func meshWithTurnSettings(t *testing.T) *meshfile.File {
	t.Helper()
	path := filepath.Join(t.TempDir(), "mesh.yaml")
	err := os.WriteFile(path, []byte(`version: 1
namespace: acme/test
broker: {url: "embedded://127.0.0.1:0"}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: gateway, id: careful, listen: "127.0.0.1:0", agent: {delivery: at_most_once}}
  - {type: agent, id: plain, builtin: echo}
  - {type: agent, id: pay, builtin: echo, agent: {delivery: at_most_once, max_turn_seconds: 90}}
`), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	return brokertest.Must(meshfile.Load(path, ""))
}

func TestAGatewayLearnsEachAgentsTurnSettings(t *testing.T) {
	f := meshWithTurnSettings(t)
	for id, want := range map[string]string{"web": "plain 0s false, pay 1m30s true", "careful": "plain 0s true, pay 1m30s true"} {
		var got []string
		for _, agent := range (&part{Component: brokertest.Must(f.Find(id))}).offeredAgents(f) {
			got = append(got, fmt.Sprint(agent.ID, " ", agent.MaxTurn, " ", agent.AtMostOnce))
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("%s offers %q, want %s", id, got, want)
		}
	}
}

func TestAnAgentsOfferSaysHowItWantsRequestsDelivered(t *testing.T) {
	mesh := brokertest.Must(Up(t.Context(), meshWithTurnSettings(t), Options{}))
	t.Cleanup(mesh.Stop)
	f := mesh.File
	web := brokertest.Must(f.Find("web"))
	conn := brokertest.Must(Dial(t.Context(), f, web, nil))
	t.Cleanup(func() { _ = conn.Close() })
	signer := brokertest.Must(identity.NewSigner(identity.Config{Namespace: f.Namespace, Component: web.Name}))
	replies := brokertest.Listen(t, conn, f.Namespace.Replies(web.Name)...)
	for id, want := range map[string]bool{"plain": false, "pay": true} {
		ping := brokertest.Must(signer.Address(identity.Outgoing{To: brokertest.Must(f.Find(id)).Name, Task: trustcard.NewTaskID(), ReplyKey: identity.NewReplyKey()}))
		ping.Properties = ping.Properties.With(taskwire.PropPing, taskwire.Yes)
		if err := conn.Publish(t.Context(), ping); err != nil {
			t.Fatal(err)
		}
		var signal taskwire.Signal
		body := brokertest.Next(t, replies).Body
		if err := json.Unmarshal(body, &signal); err != nil || signal.Offer == nil || signal.Offer.AtMostOnce != want {
			t.Errorf("%s answered %s, want an offer with at_most_once %t", id, body, want)
		}
	}
}
