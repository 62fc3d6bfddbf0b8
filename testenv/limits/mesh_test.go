package limits_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

type limit = limittest.Limit

func must[T any](v T, err error) T { return brokertest.Must(v, err) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func letters(n int) string { return strings.Repeat("x", n) }

// padded is a text of n bytes, which has letters in place of its "…".
func padded(text string, n int) string {
	return strings.Replace(text, "…", letters(n-len(text)+len("…")), 1)
}

// list joins n items, each of which has its index in place of any "#".
func list(n int, item, separator string) string {
	items := make([]string, n)
	for i := range items {
		items[i] = strings.ReplaceAll(item, "#", strconv.Itoa(i))
	}
	return strings.Join(items, separator)
}

var uniqueNames atomic.Int32

func unique() string { return fmt.Sprint("n", uniqueNames.Add(1)) }

var errCut = errors.New("it was cut")

// layout is what a mesh has besides the gateway web, the IAM service and the agent echo.
type layout struct {
	// broker is nats or mosquitto, to run one in a process of its own.
	broker               string
	settings, components string
	files                map[string]string
	stateDir             string
}

// A busy machine must not pass for a lost agent.
const meshFile = `version: 1
namespace: test/limits
broker: {url: "%s://%s"}
agent: {drain_seconds: 1, ack_timeout_seconds: 60, silence_timeout_seconds: 90}
%s
components:
  - {type: gateway, id: web, listen: %q}
  - {type: iam, id: iam}
  - {type: agent, id: echo, builtin: echo, monitor_listen: %q}
%s
`

// mesh is `trustmesh up`.
type mesh struct {
	*proctest.Process
	t                 *testing.T
	file              *meshfile.File
	url, monitor, key string
}

func prepare(t *testing.T, l layout) *mesh {
	dir, gateway, monitor := t.TempDir(), proctest.FreeAddress(t), proctest.FreeAddress(t)
	for name, text := range l.files {
		write(t, dir, name, text)
	}
	scheme := map[string]string{"": "embedded", "nats": "nats", "mosquitto": "mqtt"}[l.broker]
	path := write(t, dir, "trustmesh.yaml", fmt.Sprintf(meshFile, scheme, proctest.FreeAddress(t), l.settings, gateway, monitor, l.components))
	return &mesh{t: t, file: must(meshfile.Load(path, l.stateDir)), url: "http://" + gateway, monitor: "http://" + monitor}
}

func start(t *testing.T, l layout) *mesh {
	m := prepare(t, l)
	if l.broker != "" {
		proctest.Run(t, m.command("acl", "compile", "--format", l.broker, "--out", ".")).Output()
		if config := filepath.Join(m.file.Dir(), l.broker+".conf"); l.broker == "mosquitto" {
			brokertest.Mosquitto(t, config)
		} else {
			proctest.Start(t, proctest.Command{Path: proctest.NATSServer(t), Args: []string{"-c", config}})
		}
	}
	m.up()
	return m
}

func (m *mesh) command(args ...string) proctest.Command {
	return proctest.Command{Path: proctest.Trustmesh(m.t), Args: append(args, "--state-dir", m.file.StateDir), Dir: m.file.Dir()}
}

func (m *mesh) up() {
	m.Process = proctest.Start(m.t, m.command("up"))
	m.Line("ready")
	m.key = must(launch.AdminKey(m.file))
}

// metric sums the series of a metric at the agent echo.
func (m *mesh) metric(prefix string) (sum float64) {
	page, err := fetch(m.request(http.MethodGet, m.monitor+"/metrics", "", nil))
	check(m.t, err)
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, prefix) {
			sum += must(strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64))
		}
	}
	return sum
}

func (m *mesh) allocated() uint64 { return uint64(m.metric("go_memstats_alloc_bytes_total")) }

func (m *mesh) echoes() int { return int(m.metric("trustmesh_task_duration_seconds_count")) }

func (m *mesh) request(method, url, credential string, body io.Reader) *http.Request {
	request := must(http.NewRequestWithContext(context.WithoutCancel(m.t.Context()), method, url, body)) // A clean-up may ask too.
	request.Header.Set("Authorization", "Bearer "+credential)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("A2A-Version", "1.0")
	return request
}

// fetch returns the body of a 200. Any other status is an error, with its body.
func fetch(request *http.Request) (string, error) {
	transport := &http.Transport{ExpectContinueTimeout: time.Minute}
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	var body strings.Builder
	if _, err = io.Copy(&body, response.Body); response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%d %s", response.StatusCode, &body)
	}
	return body.String(), err
}

func (m *mesh) get(path string) (string, error) {
	return fetch(m.request(http.MethodGet, m.url+path, m.key, nil))
}

func (m *mesh) post(path, body string) (string, error) {
	return fetch(m.request(http.MethodPost, m.url+path, m.key, strings.NewReader(body)))
}

func (m *mesh) manage(operation, members string) (string, error) {
	return m.post("/api/v1/iam", `{"operation":"`+operation+`",`+members+`}`)
}

// newUser returns the name and the API key of a new reader.
func (m *mesh) newUser(members string) (name, key string) {
	name = unique()
	must(m.manage("create-user", `"user":{"username":"`+name+`","roles":["reader"]`+members+`}`))
	return name, field(must(m.manage("create-api-key", `"key":{"name":"first","user_id":"`+name+`"}`)), "api_key_plaintext")
}

func field(object, name string) (value string) {
	var members map[string]json.RawMessage
	must(members, json.Unmarshal([]byte(object), &members))
	return must(value, json.Unmarshal(members[name], &value))
}

// holds turns an answer that lacks a text into an error.
func holds(want string) func(string, error) error {
	return func(answer string, err error) error {
		if err == nil && !strings.Contains(answer, want) {
			return fmt.Errorf("%.1000s", answer)
		}
		return err
	}
}

var (
	completed = holds("TASK_STATE_COMPLETED")
	succeeded = holds("")
)

// sending is the JSON-RPC request for a message with these members.
func sending(members string) string {
	return `{"jsonrpc":"2.0","id":"1","method":"SendMessage","params":{"message":{"role":"ROLE_USER",` + members + `}}}`
}

const hello = `"messageId":"m","parts":[{"text":"hello"}]`

// send gives an error for a task that has ended in any other way than by completing.
func (m *mesh) send(agentID string, request a2a.Request) (*a2a.Task, error) {
	task, err := a2ahttp.ForGateway(m.url, agentID, m.key).Task(m.t.Context(), request, nil)
	if fault, ok := errors.AsType[*a2a.Error](err); ok {
		return nil, fmt.Errorf("%d: %w", fault.Code, err)
	}
	if state := task.Status.State; err == nil && state.Ended() && state != a2a.StateCompleted {
		err = fmt.Errorf("%s (%s): %s", state, taskwire.Get[string](task.Metadata, taskwire.KeyReason), task.Status.Message.Text())
	}
	return task, err
}

func (m *mesh) ask(agentID, text string) (string, error) {
	task, err := m.send(agentID, a2ahttp.NewSend(a2a.SendMessage, text))
	if err != nil {
		return "", err
	}
	return task.Text(), nil
}

func (m *mesh) dial(id string) broker.Conn {
	conn := must(launch.Dial(m.t.Context(), m.file, must(m.file.Find(id)), nil))
	m.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// join lets the test be an external component.
func (m *mesh) join(id string) *identity.Member {
	member := must(identity.Join(m.t.Context(), m.dial(id), identity.Config{Namespace: m.file.Namespace, Component: must(m.file.Find(id)).Name}))
	m.t.Cleanup(member.Close)
	return member
}

// serve runs an external agent in the test.
func (m *mesh) serve(id string, maxConcurrent int, handler agent.Handler) *agent.Mesh {
	served := must(agent.Connect(m.t.Context(), m.dial(id), agent.Config{
		Namespace: m.file.Namespace.String(), ID: id, MaxConcurrent: maxConcurrent, RequireScopes: []string{},
	}))
	m.t.Cleanup(served.Close)
	check(m.t, served.Start(m.t.Context(), handler))
	return served
}

// holder is an agent whose tasks run until they are let go.
type holder struct {
	running atomic.Int32
	release atomic.Pointer[chan struct{}]
}

func (m *mesh) hold(id string, maxConcurrent int) *holder {
	h := &holder{}
	h.release.Store(new(make(chan struct{})))
	m.serve(id, maxConcurrent, func(ctx context.Context, _ *agent.Task) error {
		release := *h.release.Load()
		h.running.Add(1)
		defer h.running.Add(-1)
		select {
		case <-release:
		case <-ctx.Done():
		case <-m.t.Context().Done():
		}
		return nil
	})
	return h
}

func (h *holder) letGo() { close(*h.release.Swap(new(make(chan struct{})))) }

// atOnce makes n calls that wait for the holder, and returns the error of any that
// fails. Each call is either running or refused before the next begins.
func (h *holder) atOnce(t *testing.T, n int, call func() error) (refusal error) {
	results, held := make(chan error), 0
	for range n {
		ended := make(chan error, 1)
		go func() { ended <- call() }()
		awaitEither(t, ended, func() bool { return int(h.running.Load()) > held })
		if len(ended) > 0 {
			refusal = errors.Join(<-ended, errNotHeld)
			continue
		}
		held++
		go func() { results <- <-ended }()
	}
	h.letGo()
	for range held {
		check(t, <-results)
	}
	brokertest.Until(t, "the handlers have returned", func() bool { return h.running.Load() == 0 })
	return refusal
}

var errNotHeld = errors.New("the call reached no handler")

// awaitEither polls faster than brokertest.Until, since it runs thousands of times.
func awaitEither(t *testing.T, ended chan error, condition func() bool) {
	for len(ended) == 0 && !condition() {
		if !routines.Sleep(t.Context(), time.Millisecond) {
			return
		}
	}
}

// startAfresh is for a try that needs a mesh of its own. It caps all that the mesh
// allocates until the test ends.
func startAfresh(t *testing.T, l layout) *mesh {
	const capMiB = 48
	m := start(t, l)
	t.Cleanup(func() {
		if used := m.allocated() >> 20; used > capMiB {
			t.Errorf("the mesh allocated %d MiB, and the cap is %d", used, capMiB)
		}
	})
	return m
}
