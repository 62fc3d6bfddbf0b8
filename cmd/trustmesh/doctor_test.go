package main

import (
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/doctor"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

func TestDoctorExitsByItsFindings(t *testing.T) {
	s := newSite(t)
	s.serve("up")
	healthy := s.start("doctor")
	if out := healthy.Output(); !strings.HasSuffix(out, "No findings.\n") || strings.Contains(out, "\x1b") || healthy.Stderr() != "" {
		t.Errorf("a pipe got colour or progress, or no verdict: %q %q", out, healthy.Stderr())
	}
	if !strings.Contains(healthy.Stdout(), "in logs and the console are expected") {
		t.Errorf("nothing explains the probe's refusals: %s", healthy.Stdout())
	}

	right := s.secret("echo/broker-password")
	s.write(".trustmesh/echo/broker-password", []byte("not-the-password"))
	sick := s.start("doctor", "--no-probe", "--json")
	wantFailure(t, sick, exitFailed, "findings: 1")
	var report doctor.Report
	if err := strictjson.Unmarshal([]byte(sick.Stdout()), &report); err != nil || report.Findings != 1 || !strings.Contains(sick.Stdout(), "SIGHUP") {
		t.Errorf("got %v from %s", err, sick.Stdout())
	}

	s.env = []string{"TRUSTMESH_BROKER_PASSWORD=" + right}
	s.start("doctor", "--no-probe", "--as", "echo").Output()
	wantFailure(t, s.start("doctor", "--as", "ehco"), exitUsage, `the nearest id is "echo"`)
}
