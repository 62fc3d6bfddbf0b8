package front_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func TestBadKeysAreRefusedWithTheirCause(t *testing.T) {
	t.Parallel()
	const upstream = `upstream: "http://127.0.0.1:1", `
	for keys, cause := range map[string]string{
		upstream + "exec: [cat]":                                   "exactly one of",
		"exec: [cat], builtin: echo":                               "exactly one of",
		"upstream: 127.0.0.1":                                      "http or https URL",
		`upstream: ""`:                                             "http or https URL",
		`upstream: "http://me:hunter2@127.0.0.1"`:                  "no login",
		`upstream: "http://127.0.0.1/.well-known/agent-card.json"`: "leave out",
		upstream + "upstream_secret: hunter2":                      "at least 16",
		upstream + "upstream_headers: {x-trustmesh-user: hunter2}": "sets the X-Trustmesh- headers",
		upstream + `upstream_headers: {A: "hunter2\nB: c"}`:        "one line",
		upstream + "run_as: nobody":                                "only to an agent with `exec`",
		"builtin: echo, timeout_seconds: 5":                        "`upstream` or `exec`",
		"exec: []":                                                 "needs a program",
		"exec: cat report":                                         "must be a list",
		"exec: [cat], timeout_seconds: 0":                          "at least 1",
		"exec: [cat], max_output_bytes: 99999999":                  "at most",
		"exec: [cat], env: {TRUSTMESH_API_KEY: hunter2}":           "sets a command's TRUSTMESH_",
		"exec: [cat], env: {A=B: hunter2}":                         "no name for a variable",
		`exec: [cat], run_as: ""`:                                  "run_as is empty",
		"exec: [cat], run_as: no-such-user":                        "front: run_as: ",
		fmt.Sprint("exec: [cat], run_as: ", os.Geteuid()):          "front: run_as: ",
	} {
		path := filepath.Join(t.TempDir(), "trustmesh.yaml")
		err := os.WriteFile(path, []byte(meshHead+"  - {type: agent, id: front, "+keys+"}\n"), 0o600)
		if err != nil {
			t.Fatal(err)
		}
		file, err := meshfile.Load(path, "")
		if err == nil {
			var running *launch.Mesh
			if running, err = launch.Up(t.Context(), file, launch.Options{}); err == nil {
				running.Stop()
			}
		}
		if text := fmt.Sprint(err); !strings.Contains(text, cause) || strings.Contains(text, "hunter2") {
			t.Errorf("%s: got %q, want %q", keys, text, cause)
		}
	}
}

func TestSecretFromTheMeshFile(t *testing.T) {
	calls := make(chan call, 1)
	ends(t, fronting(t, ", upstream_secret: sixteen-or-more-characters", recording(calls)).as(t, "alice", "front").send("hi"), a2a.StateCompleted, "done")
	equal(t, "secret", ourHeaders(brokertest.Next(t, calls))["Secret"], "sixteen-or-more-characters")
}
