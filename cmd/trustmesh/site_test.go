package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// site is a user's folder with the starter mesh file in it, moved to free ports.
// Every command logs all it can, and the test fails if a log holds a secret.
type site struct {
	t               *testing.T
	dir             string
	broker, gateway string
	env             []string
	secrets         []string
	started         []*proctest.Process
	http            *http.Client
}

func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	address := proctest.FreeAddress(t)
	s := &site{
		t: t, dir: filepath.Join(t.TempDir(), "my mesh é"), broker: proctest.FreeAddress(t), gateway: "http://" + address,
		http: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 8}},
	}
	t.Cleanup(s.checkLogs)
	t.Cleanup(s.http.CloseIdleConnections)
	proctest.Run(t, proctest.Command{Path: proctest.Trustmesh(t), Args: []string{"init", s.dir}}).Output()
	s.edit("127.0.0.1:4222", s.broker)
	s.edit("127.0.0.1:8080", address)
	return s
}

var compactJWS = regexp.MustCompile(`eyJ[\w-]+\.eyJ`)

func (s *site) checkLogs() {
	secrets := s.secrets
	for _, pattern := range []string{"admin-api-key", "*/broker-password"} {
		for _, path := range brokertest.Must(filepath.Glob(s.path(".trustmesh/" + pattern))) {
			secrets = append(secrets, brokertest.Must(statefile.ReadSecret(path)))
		}
	}
	for _, p := range s.started {
		log := p.Stderr()
		for _, secret := range append(secrets, compactJWS.FindAllString(log, 1)...) {
			if strings.Contains(log, secret) {
				s.t.Errorf("this log holds the secret %q:\n%s", secret, log)
			}
		}
	}
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) write(name string, content []byte) {
	s.t.Helper()
	if err := statefile.Write(s.path(name), content); err != nil {
		s.t.Fatal(err)
	}
}

// edit changes the mesh file.
func (s *site) edit(old, replacement string) {
	s.t.Helper()
	text := string(brokertest.Must(os.ReadFile(s.path("trustmesh.yaml"))))
	if !strings.Contains(text, old) {
		s.t.Fatalf("the mesh file has no %q", old)
	}
	s.write("trustmesh.yaml", []byte(strings.ReplaceAll(text, old, replacement)))
}

// add puts a component before the first agent.
func (s *site) add(component string) {
	s.t.Helper()
	const next = "  # Answers with what it was sent."
	s.edit(next, "  - "+component+"\n"+next)
}

func (s *site) secret(name string) string {
	return brokertest.Must(statefile.ReadSecret(s.path(".trustmesh/" + name)))
}

func (s *site) command(c proctest.Command) *proctest.Process {
	s.t.Helper()
	c.Path, c.Dir, c.Args, c.Env = proctest.Trustmesh(s.t), s.dir, append([]string{"--log-level=debug"}, c.Args...), append(c.Env, s.env...)
	p := proctest.Start(s.t, c)
	s.started = append(s.started, p)
	return p
}

func (s *site) start(args ...string) *proctest.Process {
	s.t.Helper()
	return s.command(proctest.Command{Args: args})
}

// serve starts `up` or `run`, and waits until it is ready.
func (s *site) serve(args ...string) *proctest.Process {
	s.t.Helper()
	p := s.start(args...)
	p.Line("ready")
	return p
}

func (s *site) send(stdin string, args ...string) *proctest.Process {
	s.t.Helper()
	return s.command(proctest.Command{
		Args: append([]string{"send", "--gateway", s.gateway}, args...), Stdin: stdin, Env: []string{"TRUSTMESH_API_KEY=" + s.secret("admin-api-key")},
	})
}

// task sends one without the cost of a process. It is safe in any goroutine.
func (s *site) task(ctx context.Context, gateway, agentID, text string) (string, error) {
	client := a2ahttp.ForGateway(gateway, agentID, s.secret("admin-api-key"))
	client.HTTP = s.http
	task, err := client.Task(ctx, a2ahttp.NewSend(a2a.SendMessage, text), nil)
	if err == nil && task.Status.State != a2a.StateCompleted {
		err = fmt.Errorf("the task is %s: %s", task.Status.State, task.Status.Message.Text())
	}
	return task.Text(), err
}

// checkChain sends a task through planner to whoami, and checks what that verified.
func (s *site) checkChain(ctx context.Context, gateway, issuer string) error {
	answer, err := s.task(ctx, gateway, "planner", "who am I?")
	if err != nil {
		return err
	}
	var who builtin.Identity
	if strictjson.Unmarshal([]byte(answer), &who) != nil || who.Subject != "admin" || who.Issuer != issuer || strings.Join(who.Chain, " ") != "planner" {
		return fmt.Errorf("whoami answered %s", answer)
	}
	return nil
}

func (s *site) mustServe() {
	s.t.Helper()
	if err := s.checkChain(s.t.Context(), s.gateway, "web"); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) component(id string) (*meshfile.File, meshfile.Component) {
	file := brokertest.Must(meshfile.Load(s.path("trustmesh.yaml"), ""))
	return file, brokertest.Must(file.Find(id))
}

// host runs an external agent in the test's own process.
func (s *site) host(id string, handler agent.Handler) {
	s.t.Helper()
	file, c := s.component(id)
	mesh, err := launch.Run(s.t.Context(), file, c, launch.Options{Handlers: map[string]agent.Handler{id: handler}})
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(mesh.Stop)
}

func stop(p *proctest.Process) {
	p.Signal(syscall.SIGTERM)
	p.Output()
}

func wantFailure(t *testing.T, p *proctest.Process, code int, words string) {
	t.Helper()
	if got := p.Wait(); got != code || !strings.Contains(p.Stderr(), words) {
		t.Errorf("exit %d, want %d and %q:\n%s", got, code, words, p.Stderr())
	}
}
