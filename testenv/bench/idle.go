package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/routines"
)

const (
	exampleAgent = "github.com/trustmesh/trustmesh/examples/delegate"
	idleTarget   = 30 << 20
)

// idleMemory runs the example agent as a process of its own, sees that it takes a
// task, and reads its resident size after a rest.
func idleMemory(s *stage, out *table) error {
	if _, err := resident(os.Getpid()); err != nil {
		out.row("Not measured: this system has no /proc")
		return nil //nolint:nilerr // The other measurements still hold.
	}
	dir, err := s.tempDir()
	if err != nil {
		return err
	}
	program := filepath.Join(dir, "agent")
	if complaint, err := exec.CommandContext(s.ctx, "go", "build", "-o", program, exampleAgent).CombinedOutput(); err != nil { //nolint:gosec // The path is ours.
		return fmt.Errorf("build the example agent; run this in a clone: %w\n%s", err, complaint)
	}
	b, err := s.broker()
	if err != nil {
		return err
	}
	from, err := s.sender(b, identity.Config{})
	if err != nil {
		return err
	}
	child := exec.CommandContext(s.ctx, program, "-broker", b.URL, "-namespace", brokertest.Namespace) //nolint:gosec // It was built above.
	child.Env, child.Stderr = append(os.Environ(), "TRUSTMESH_BROKER_PASSWORD="+b.Password), os.Stderr
	if err := child.Start(); err != nil {
		return err
	}
	s.onClose(func() { _, _ = child.Process.Kill(), child.Wait() })
	// The task fails, since the agent has nobody to delegate to. It was verified and answered all the same.
	if _, err := from.send(s.ctx, requestOf(a2a.SendMessage, question), nil); err != nil {
		return fmt.Errorf("the example agent: %w", err)
	}
	routines.Sleep(s.ctx, s.budget)
	size, err := resident(child.Process.Pid)
	out.row("Resident", "At most", "")
	out.row(mebibytes(size), mebibytes(idleTarget), verdict(float64(size), idleTarget))
	return err
}

func resident(pid int) (bytes uint64, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	_, rest, found := strings.Cut(string(status), "VmRSS:")
	if !found {
		return 0, errors.New("the process has ended")
	}
	_, err = fmt.Sscan(rest, &bytes)
	return bytes << 10, err
}
