package proctest

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
)

var trustmesh, natsServer = tool("trustmesh"), tool("nats-server")

// Trustmesh returns the path of the trustmesh binary, built from this checkout
// without the race detector.
func Trustmesh(tb testing.TB) string {
	tb.Helper()
	return found(tb, trustmesh)
}

// NATSServer returns the path of a stand-alone nats-server.
func NATSServer(tb testing.TB) string {
	tb.Helper()
	return found(tb, natsServer)
}

// tool builds one of go.mod's tools. The binary stays in Go's build cache, so
// test binaries share it and there is nothing to clean up.
func tool(name string) func() (string, error) {
	return sync.OnceValues(func() (string, error) {
		var complaint strings.Builder
		cmd := exec.Command("go", "tool", "-n", name) //nolint:gosec // The names are constants.
		cmd.Stderr = &complaint
		if _, source, _, _ := runtime.Caller(0); filepath.IsAbs(source) { // The test may have left the module.
			cmd.Dir = filepath.Dir(source)
		}
		path, err := cmd.Output()
		if err != nil {
			return "", fmt.Errorf("build %s: %w\n%s", name, err, &complaint)
		}
		return strings.TrimSpace(string(path)), nil
	})
}

// Python returns an interpreter that can import the modules. It tries the
// system's first, since that is where Debian's packages go.
func Python(tb testing.TB, modules ...string) string {
	tb.Helper()
	script := "import " + strings.Join(append([]string{"sys"}, modules...), ", ")
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.CommandContext(tb.Context(), python, "-c", script).Run() == nil { //nolint:gosec // The test names the modules.
			return python
		}
	}
	tb.Fatalf("no python3 can %s: run `make deps`", script)
	return ""
}

func found(tb testing.TB, find func() (string, error)) string {
	tb.Helper()
	path, err := find()
	if err != nil {
		tb.Fatal(err)
	}
	return path
}
