package interop_test

import (
	"path/filepath"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

// TestJavaScriptClient runs the checks in client.mjs. With legacyCompat the SDK
// still picks 1.0 from a card that offers both, so a third run offers it only 0.3.
func TestJavaScriptClient(t *testing.T) {
	t.Parallel()
	sdkHome, err := filepath.Abs("../../examples/node-agent/package.json")
	if err != nil {
		t.Fatal(err)
	}
	for mode, version := range map[string]string{"native": "1.0", "legacyCompat": "1.0", "legacyCard": "0.3"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			mesh := startMesh(t)
			node := proctest.Start(t, proctest.Command{
				Path: "node", Args: []string{"testdata/client.mjs", sdkHome, mesh.GatewayURL, mode}, Env: []string{"API_KEY=" + mesh.APIKey},
			})
			want(t, node.Output(), "passed, speaking "+version+"\n")
		})
	}
}
