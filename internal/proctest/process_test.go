package proctest_test

import (
	"net"
	"syscall"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func shell(script string) proctest.Command {
	return proctest.Command{Path: "sh", Args: []string{"-c", script}}
}

func TestAChildGetsItsInputAndNoneOfTheDevelopersSettings(t *testing.T) {
	t.Setenv("TRUSTMESH_API_KEY", "the developer's")
	c := shell(`cat; echo "$GIVEN/$TRUSTMESH_API_KEY" >&2; exit 3`)
	c.Stdin, c.Env = "input", []string{"GIVEN=yes"}
	if p := proctest.Run(t, c); p.Wait() != 3 || p.Stdout() != "input" || p.Stderr() != "yes/\n" {
		t.Errorf("exit %d", p.Wait())
	}
}

func TestLinesAndSignals(t *testing.T) {
	p := proctest.Start(t, shell(`trap 'echo stopping >&2; exit 0' TERM; echo not ready; echo ready now; while :; do sleep 0.01; done`))
	if line := p.Line("ready"); line != "ready now" {
		t.Errorf("the line is %q", line)
	}
	p.Signal(syscall.SIGTERM)
	p.AwaitLog("stopping")
	p.Output()
}

func TestAChildEndsWithItsTest(t *testing.T) {
	var p *proctest.Process
	t.Run("owner", func(t *testing.T) { p = proctest.Start(t, shell("exec sleep 600")) })
	if code := p.Wait(); code != -1 {
		t.Errorf("exit %d, want a kill", code)
	}
}

func TestFreeAddressesCanAllBeUsedAtOnce(t *testing.T) {
	var addresses []string
	for range 300 {
		addresses = append(addresses, proctest.FreeAddress(t))
	}
	for _, address := range addresses {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = listener.Close() })
	}
}
