package main

import (
	"context"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

// useOwnBroker does what the starter file says to do for a NATS server of one's own.
func (s *site) useOwnBroker() {
	s.t.Helper()
	s.edit("embedded://", "nats://")
	s.compile()
}

func (s *site) compile() {
	s.t.Helper()
	s.start("acl", "compile", "--format", "nats", "--out", "broker").Output()
}

func (s *site) natsServer() *proctest.Process {
	s.t.Helper()
	p := proctest.Start(s.t, proctest.Command{Path: proctest.NATSServer(s.t), Args: []string{"-c", "broker/nats.conf"}, Dir: s.dir})
	p.AwaitLog("Server is ready")
	return p
}

func TestSeparateProcessesStartInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"whoami planner iam web", "web iam planner whoami", "iam planner web whoami"} {
		t.Run(order, func(t *testing.T) {
			s := newSite(t)
			s.useOwnBroker()
			s.natsServer()
			var running []*proctest.Process
			iamRuns := false
			for id := range strings.FieldsSeq(order) {
				p := s.start("run", id)
				if running, iamRuns = append(running, p), iamRuns || id == "iam"; iamRuns {
					p.Line("ready")
				} else {
					p.AwaitLog("waiting for a first revocation list")
				}
			}
			for _, p := range running {
				p.Line("ready")
			}
			if got := s.send("", "--agent", "planner", "who am I?").Output(); !strings.Contains(got, `"chain":["planner"]`) {
				t.Errorf("planner answered %s", got)
			}
			for _, p := range running {
				stop(p)
			}
		})
	}
}

func TestProcessesWaitForTheBrokerAndOutliveIt(t *testing.T) {
	s := newSite(t)
	s.useOwnBroker()
	var running []*proctest.Process
	for _, id := range []string{"web", "iam", "planner", "whoami"} {
		running = append(running, s.start("run", id))
	}
	impatient := s.start("run", "echo")
	for _, p := range append(running, impatient) {
		if p.AwaitLog("waiting for the broker"); p.Stdout() != "" {
			t.Fatal("a component is ready without a broker")
		}
	}
	stop(impatient)

	server := s.natsServer()
	for _, p := range running {
		p.Line("ready")
	}
	s.mustServe()

	server.Kill()
	server = s.natsServer()
	for _, p := range running {
		p.AwaitLog("reconnected to the broker")
	}
	s.mustServe()

	server.Kill()
	for _, p := range running {
		p.Signal(syscall.SIGTERM)
	}
	for _, p := range running {
		p.Output()
	}
}

// The gateway's next card is half an hour away, so only the cold-start sync can serve this task.
func TestAnAgentStartedAfterTheGatewayServesItsFirstTask(t *testing.T) {
	s := newSite(t)
	s.edit("version: 1", "version: 1\ntrust_manager: {card_publish_interval_seconds: 1800}")
	s.useOwnBroker()
	s.natsServer()
	s.serve("run", "iam")
	s.serve("run", "web")
	echo := s.serve("run", "echo")
	if got, err := s.task(t.Context(), s.gateway, "echo", "first"); err != nil || got != "first" {
		t.Errorf("echo answered %q, %v", got, err)
	}
	if stop(echo); strings.Contains(echo.Stderr(), "refused") {
		t.Error("the task passed only on a repeat")
	}
}

func TestAComponentNeedsOnlyItsOwnFolderOrPassword(t *testing.T) {
	s := newSite(t)
	s.useOwnBroker()
	s.natsServer()
	s.serve("run", "iam")
	s.serve("run", "web")

	if err := os.CopyFS(s.path("host-a/planner"), os.DirFS(s.path(".trustmesh/planner"))); err != nil {
		t.Fatal(err)
	}
	s.serve("run", "planner", "--state-dir", "host-a")

	wantFailure(t, s.start("run", "whoami", "--state-dir", "host-b"), exitFailed, `refused the login "whoami"`)
	s.env = []string{"TRUSTMESH_BROKER_PASSWORD=" + s.secret("whoami/broker-password")}
	s.serve("run", "whoami", "--state-dir", "host-b")
	s.mustServe()
	wantFailure(t, s.start("run", "echo"), exitFailed, `refused the login "echo"`)
}

func TestWithoutItsIAMServiceAGatewayAllowsNothingAndThenResumes(t *testing.T) {
	s := newSite(t)
	s.edit("version: 1", "version: 1\ngateway: {iam_cache_seconds: 1}")
	s.useOwnBroker()
	s.natsServer()
	service := s.serve("run", "iam")
	s.serve("run", "web")
	s.serve("run", "echo")
	if _, err := s.task(t.Context(), s.gateway, "echo", "before"); err != nil {
		t.Fatal(err)
	}

	service.Kill()
	var err error
	brokertest.Until(t, "the cache to lapse", func() bool {
		_, err = s.task(t.Context(), s.gateway, "echo", "meanwhile")
		return err != nil
	})
	if !strings.Contains(err.Error(), "the IAM service is not available") {
		t.Errorf("the task was refused with %v", err)
	}

	s.serve("run", "iam")
	if got, err := s.task(t.Context(), s.gateway, "echo", "after"); err != nil || got != "after" {
		t.Errorf("echo answered %q, %v", got, err)
	}
}

func TestSendNamesTheTaskOfAStreamThatBreaks(t *testing.T) {
	s := newSite(t)
	s.add("{type: agent, id: slow, external: true}")
	s.useOwnBroker()
	s.natsServer()
	s.serve("run", "iam")
	web, release := s.serve("run", "web"), make(chan struct{})
	defer close(release)
	s.host("slow", func(_ context.Context, task *agent.Task) error {
		err := task.Stream("begun\n")
		<-release
		return err
	})
	send := s.send("", "--stream", "--agent", "slow", "go")
	send.Line("begun")
	web.Kill()
	wantFailure(t, send, exitFailed, "may still be running")
}
