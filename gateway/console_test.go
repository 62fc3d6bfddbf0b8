package gateway_test

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestCapabilitiesNameOnlyWhatTheCallerHolds(t *testing.T) {
	w := start(t, "")
	ask := func(credential string) string {
		return w.do(http.MethodGet, "/api/v1/capabilities", credential, "").body
	}
	if got := ask(powerless); !strings.HasSuffix(got, `"system":[],"workspaces":{},"agents":[]}`) {
		t.Errorf("one who may do nothing is told %s", got)
	}
	if got := ask(owner); !strings.Contains(got, `"system":["users:write"],"workspaces":{"default":["agents:read","tasks:read"]}`) ||
		!strings.Contains(got, `"echo"`) || strings.Contains(got, "secret") {
		t.Errorf("an ordinary user is told %s", got)
	}
	if got := ask(overseer); !strings.Contains(got, `{"id":"secret","workspace":"vault"}`) || !strings.Contains(got, `"audit:read"`) {
		t.Errorf("the overseer is told %s", got)
	}
	if r := w.do(http.MethodGet, "/api/v1/platform/mesh", owner, ""); r.status != http.StatusForbidden {
		t.Errorf("without trust:read, the mesh gives %d", r.status)
	}
}

func TestALateGatewayAsksForTheCardsThatItMissed(t *testing.T) {
	t.Parallel()
	const text = `version: 1
namespace: test/mesh
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
trust_manager: {card_publish_interval_seconds: 280}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", external: true}
  - {type: iam, id: iam}
  - {type: agent, id: early, builtin: echo}
  - {type: agent, id: never, external: true, calls: [early]}
`
	m := testenv.Start(t, testenv.Config{MeshFile: text})
	path := filepath.Join(m.Dir, "late.yaml")
	if err := os.WriteFile(path, []byte(strings.NewReplacer("embedded://127.0.0.1:0", m.BrokerURL, `:0", external: true`, `:0"`).Replace(text)), 0o600); err != nil {
		t.Fatal(err)
	}
	file := brokertest.Must(meshfile.Load(path, ""))
	late := brokertest.Must(launch.Run(t.Context(), file, brokertest.Must(file.Find("web")), launch.Options{}))
	t.Cleanup(late.Stop)
	m.GatewayURL = late.GatewayURLs()[0]
	w := &world{Mesh: m, t: t, client: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}}

	type component struct {
		ID       string
		Replicas []struct{ Instance string }
	}
	brokertest.Until(t, "only the agent that never ran is unheard", func() bool {
		all := read[struct{ Components []component }](t, w.do(http.MethodGet, "/api/v1/platform/mesh", m.APIKey, "").body).Components
		unheard := slices.DeleteFunc(all, func(c component) bool { return len(c.Replicas) > 0 })
		return len(unheard) == 1 && unheard[0].ID == "never"
	})
}
