package bridge_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/hubwire"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func TestATaskOutlivesTheHubAndANodeFindsItAgain(t *testing.T) {
	w := start(t)
	task, _ := w.task(finance("ada"), "all")
	grace := w.holder("grace")
	reply := w.stream(grace.http(), "grace")
	brokertest.Must(w.whoami(task, "warehouse"))

	w.hub.Stop()
	brokertest.Must(w.whoami(task, "warehouse"))
	w.revoke("user", "grace", false)

	w.startHub() // On another port.
	w.wantCutOff(reply)
	task, _ = w.task(finance("alan"), "all")
	brokertest.Until(t, "a new task is served", func() bool {
		who, err := w.whoami(task, "warehouse")
		return err == nil && who.User == "alan"
	})
}

func (w *world) edited(old, replacement string) *meshfile.File {
	text := strings.Replace(string(brokertest.Must(os.ReadFile(w.File.Path))), old, replacement, 1)
	writeFiles(w.File.Dir(), map[string]string{"trustmesh.yaml": text})
	return brokertest.Must(meshfile.Load(w.File.Path, ""))
}

func TestAHubEnrolsOnlyTheNodesOfItsFile(t *testing.T) {
	w := start(t)
	node, holder := w.join("tools", identity.Settings{}), []byte(`{"peer_id":"`+somePeer+`"}`)
	if got := w.ask(node, hubwire.Enrol, holder); got != "" {
		t.Fatalf("a listed node gets %q", got)
	}
	changed := w.edited("id: tools", "id: others")
	changed.Broker = w.File.Broker
	if err := w.hub.Reload(changed); err != nil {
		t.Fatal(err)
	}
	if got := w.ask(node, hubwire.Enrol, holder); got != hubwire.Denied {
		t.Errorf("a node that was taken out gets %q", got)
	}
}

func TestABadFileStopsAHubOrANode(t *testing.T) {
	w := start(t)
	w.node.Stop()
	w.hub.Stop()
	for _, c := range []struct{ id, old, replacement, want string }{
		{"tools", "node.yaml", "missing.yaml", "missing.yaml"},
		{"hub", "id: hub,", `id: hub, bind_address: "127.0.0.1:0", issuers: ["http://127.0.0.1:1"],`, "this binding needs an issuer"},
		{"hub", "id: hub,", "id: hub, policy_file: absent.yaml,", "absent.yaml"},
	} {
		file := w.edited(c.old, c.replacement)
		file.Broker = w.File.Broker
		_, err := launch.Run(t.Context(), file, brokertest.Must(file.Find(c.id)), launch.Options{})
		if wantError(t, err, c.want); !errors.As(err, new(launch.ConfigError)) {
			t.Errorf("%v is not reported as bad configuration", err)
		}
	}
}
