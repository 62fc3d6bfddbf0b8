package limits_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

const (
	policyFile = `version: v1alpha1
roles: {admin: {allowed_services: ["*"]}}
`
	bridgeComponents = `
  - {type: hub, id: hub}
  - {type: node, id: depot, config_file: node.yaml}`
)

func bridgeFiles(backend string) map[string]string {
	return map[string]string{"policies.yaml": policyFile, "node.yaml": fmt.Sprintf("version: v1alpha1\nservices: [{type: inference, name: count, target_url: %q}]", backend)}
}

const countService = "/sam/inference/count"

// startCounter starts a backend that answers with the size of each body.
func startCounter(t *testing.T) (url string, calls func() int) {
	var count atomic.Int32
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		count.Add(1)
		size, _ := io.Copy(io.Discard, r.Body)
		_, _ = fmt.Fprint(w, size)
	}))
	t.Cleanup(backend.Close)
	return backend.URL, func() int { return int(count.Load()) }
}

func (m *mesh) awaitService(t *testing.T, delegationURL string) {
	brokertest.Until(t, "the node is found", func() bool { return succeeded(m.upload(delegationURL+countService, "…", 1, true)) == nil })
}

// The limits of frames and streams are tried in bridge/node, which may speak them.
func TestToolsOnNodes(t *testing.T) {
	t.Parallel()
	backend, calls := startCounter(t)
	u := startUpstream(t, 0)
	m := start(t, layout{files: bridgeFiles(backend), components: bridgeComponents + fmt.Sprintf("\n  - {type: agent, id: up, upstream: %q, calls: [hub]}", u.URL)})
	m.awaitCard(t, "up", "from upstream")
	delegate := u.delegationURL(t, m)
	m.awaitService(t, delegate)
	limittest.Run(t, m.allocated, limit{What: "A request's body to a service", Ran: calls, Uses: 200, Wastes: 8, Try: func(_ *testing.T, n int) error {
		return holds(strconv.Itoa(n))(m.upload(delegate+countService, "…", n, true))
	}})
}
