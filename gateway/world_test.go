package gateway_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The credentials that the test regime knows. Each is a user's id, then a secret.
const (
	owner     = "owner.secret1"
	ownerToo  = "owner.secret2" // the same user
	other     = "other.secret3"
	twin      = "owner.elsewhere" // the same id at another identity provider
	overseer  = "overseer.secret4"
	powerless = "powerless.secret5"
	brief     = "owner.brief" // expires a moment after each use
	breaking  = "breaking.secret6"
)

// regime lets everyone but powerless work in the workspace default, and only
// overseer see all tasks or other workspaces.
type regime struct{ revoked atomic.Pointer[string] }

func (r *regime) Authenticate(_ context.Context, credential string) (iam.Identity, error) {
	who := iam.Identity{Handle: credential, Workspace: "default", Source: "test"}
	who.PrincipalID, _, _ = strings.Cut(credential, ".")
	switch revoked := r.revoked.Load(); {
	case credential == breaking:
		return who, errors.New("the directory is down")
	case credential == brief:
		who.Expires = time.Now().Add(2 * time.Second)
	case revoked != nil && *revoked == credential, !slices.Contains([]string{owner, ownerToo, other, twin, overseer, powerless}, credential):
		return who, fmt.Errorf("%w: not in the directory", iam.ErrAuthFailure)
	}
	return who, nil
}

func (*regime) Authorise(_ context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	ordinary := who.Handle != powerless && check.Capability != iam.CapTasksAll && (check.Resource.Workspace == "default" || check.Capability == iam.CapUsersWrite)
	return iam.Decision{Allow: ordinary || who.Handle == overseer}, nil
}

func (r *regime) AuthoriseMany(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	return iam.AuthoriseEach(ctx, r, who, checks)
}

func (*regime) Attest(_ context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	claims := identity.Claims{Subject: who.PrincipalID, IdP: "test"}
	if who.Handle == twin {
		claims.IdP = "elsewhere"
	}
	for _, flow := range flows {
		claims.Scopes = append(claims.Scopes, identity.DelegateScope(flow.Flow))
	}
	return claims, nil
}

func (*regime) Manage(context.Context, iam.Identity, string, json.RawMessage) (json.RawMessage, error) {
	return nil, iam.ErrNotSupported
}

type world struct {
	*testenv.Mesh
	t      *testing.T
	regime *regime
	logs   *observer.ObservedLogs
	client *http.Client
	// ran counts handlers. A task of the agent hold runs until it is cancelled,
	// which it reports on stopped, or until it takes from release.
	ran              atomic.Int64
	release, stopped chan struct{}
}

// start runs a mesh whose gateway has some further settings.
func start(t *testing.T, settings string) *world { return startWith(t, &regime{}, settings) }

// startWith runs the local regime if r is nil.
func startWith(t *testing.T, r *regime, settings string) *world {
	t.Helper()
	t.Parallel()
	core, logs := observer.New(zap.DebugLevel)
	w := &world{
		t: t, regime: r, logs: logs, client: &http.Client{Transport: &http.Transport{}},
		release: make(chan struct{}), stopped: make(chan struct{}, 100),
	}
	var agents []testenv.Agent
	for id, handler := range map[string]agent.Handler{"echo": builtin.Echo, "secret": builtin.Echo, "hold": w.hold, "ask": ask, "fail": fail, "flood": flood} {
		agents = append(agents, testenv.Agent{ID: id, Handler: func(ctx context.Context, task *agent.Task) error {
			w.ran.Add(1)
			return handler(ctx, task)
		}})
	}
	var replaced iam.Regime
	if r != nil {
		replaced = r
	}
	w.Mesh = testenv.Start(t, testenv.Config{Regime: replaced, Logger: zap.New(core), Agents: agents, MeshFile: `
version: 1
namespace: test/mesh
broker: {url: "embedded://127.0.0.1:0", max_message_bytes: 262144}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", agent: {ack_timeout_seconds: 5}, gateway: {` + settings + `}}
  - {type: iam, id: iam}
  - {type: agent, id: echo, external: true}
  - {type: agent, id: hold, external: true}
  - {type: agent, id: ask, external: true}
  - {type: agent, id: fail, external: true}
  - {type: agent, id: flood, external: true}
  - {type: agent, id: secret, external: true, workspace: vault}
  - {type: agent, id: front, builtin: relay, calls: [hold]}
  - {type: agent, id: down, external: true}
`})
	t.Cleanup(w.client.CloseIdleConnections)
	return w
}

func (w *world) hold(ctx context.Context, task *agent.Task) error {
	if err := task.Stream("begun"); err != nil {
		return err
	}
	select {
	case <-w.release:
		return task.Reply(", done")
	case <-ctx.Done():
		w.stopped <- struct{}{}
		return ctx.Err()
	}
}

func ask(_ context.Context, task *agent.Task) error {
	if len(task.History()) == 0 {
		return task.AskForInput("which one?")
	}
	return task.Reply("chose " + task.Text())
}

func fail(context.Context, *agent.Task) error { return errors.New("out of paper") }

const floodChunks, floodChunkBytes = 120, 100_000

func flood(_ context.Context, task *agent.Task) error {
	for range floodChunks {
		if err := task.Stream(strings.Repeat("x", floodChunkBytes)); err != nil {
			return err
		}
	}
	return nil
}

// as returns a user's client for an agent.
func (w *world) as(credential, agentID string, version a2a.Version) a2ahttp.Client {
	client := a2ahttp.ForGateway(w.GatewayURL, agentID, credential)
	client.Endpoint.Version, client.HTTP = version, w.client
	return client
}

// must makes a request that is to succeed.
func (w *world) must(client a2ahttp.Client, request a2a.Request) *a2a.Task {
	w.t.Helper()
	task, err := client.Task(w.t.Context(), request, nil)
	if err != nil {
		w.t.Fatalf("%s: %v", request.Method, err)
	}
	return task
}

// refused makes a request that is to fail with a code.
func (w *world) refused(client a2ahttp.Client, request a2a.Request, code a2a.Code) {
	w.t.Helper()
	_, err := client.Task(w.t.Context(), request, nil)
	if fault, ok := errors.AsType[*a2a.Error](err); !ok || fault.Code != code {
		w.t.Errorf("%s: got %v, want the code %d", request.Method, err, code)
	}
}

func text(s string) a2a.Request { return a2ahttp.NewSend(a2a.SendMessage, s) }

func detached() a2a.Request {
	request := text("go")
	request.ReturnImmediately = true
	return request
}

func answer(task *a2a.Task, s string) a2a.Request {
	request := text(s)
	request.Message.TaskID = task.ID
	return request
}

func about(method a2a.Method, task *a2a.Task) a2a.Request {
	return a2a.Request{Method: method, TaskID: task.ID}
}

type reply struct {
	status int
	header http.Header
	body   string
}

// do makes a plain HTTP request. Headers come in pairs.
func (w *world) do(method, path, credential, body string, headers ...string) reply {
	w.t.Helper()
	request, err := http.NewRequestWithContext(w.t.Context(), method, w.GatewayURL+path, strings.NewReader(body))
	if err != nil {
		w.t.Fatal(err)
	}
	if credential != "" {
		request.Header.Set("Authorization", "Bearer "+credential)
	}
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := w.client.Do(request)
	if err != nil {
		w.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	read, err := io.ReadAll(response.Body)
	if err != nil {
		w.t.Fatal(err)
	}
	return reply{response.StatusCode, response.Header, strings.TrimSpace(string(read))}
}

// expect posts a body, and checks the status and that the answer holds each text.
func (w *world) expect(path, credential, body string, status int, texts ...string) reply {
	w.t.Helper()
	r := w.do(http.MethodPost, path, credential, body)
	if r.status != status || slices.ContainsFunc(texts, func(s string) bool { return !strings.Contains(r.body, s) }) {
		w.t.Errorf("%s %.200s:\n got %d %.600s\nwant %d with %q", path, body, r.status, r.body, status, texts)
	}
	return r
}

func (w *world) expectRan(want int64) {
	w.t.Helper()
	if got := w.ran.Load(); got != want {
		w.t.Errorf("%d handlers ran, want %d", got, want)
	}
}

func read[T any](t *testing.T, document string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(document), &value); err != nil {
		t.Fatalf("%v in %s", err, document)
	}
	return value
}

const sendV03 = `{"jsonrpc":"2.0","id":7,"method":"message/send","params":{"message":{"messageId":"m","role":"user","parts":[{"kind":"text","text":"%s"}]}}}`
