package brokertest

import (
	"os/exec"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

// Mosquitto starts Mosquitto from a configuration file, and returns once it
// listens. It is killed when the test ends. The file must leave the log on
// standard error and, for tests that run as root, say "user root".
func Mosquitto(tb testing.TB, configFile string) *proctest.Process {
	tb.Helper()
	path, err := exec.LookPath("mosquitto")
	if err != nil { // Debian keeps it off an ordinary user's PATH.
		path, err = exec.LookPath("/usr/sbin/mosquitto")
	}
	if err != nil {
		tb.Fatal("mosquitto is not installed: run `make deps`")
	}
	p := proctest.Start(tb, proctest.Command{Path: path, Args: []string{"-c", configFile}})
	p.AwaitLog(" running\n")
	return p
}
