// Package regimes_test runs one mesh under each authoriser, changing only its configuration.
package regimes_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const meshText = `version: 1
namespace: test/regimes
broker: {url: "embedded://127.0.0.1:0"}
agent: {drain_seconds: 1}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: planner, builtin: relay, calls: [billing]}
  - {type: agent, id: billing, builtin: whoami}
  - {type: agent, id: leaky, builtin: relay, calls: [vault]}
  - {type: agent, id: vault, builtin: whoami, workspace: other}
`

// site is a folder with a mesh's state, which outlives each run of the mesh.
type site struct {
	dir  string
	keys map[string]string // API keys, by username
	ids  map[string]string
}

// run is the mesh, running until its test ends.
type run struct {
	*site
	t    *testing.T
	url  string
	logs *observer.ObservedLogs
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newSite makes the users under the default regime, which is how a mesh starts life.
func newSite(t *testing.T) *site {
	t.Setenv(authz.Variable, "")
	s := &site{dir: t.TempDir(), keys: map[string]string{"stranger": "tm_nobody-has-this-key"}, ids: map[string]string{}}
	ok := t.Run("make the users", func(t *testing.T) {
		r := s.start(t, "")
		var answer struct {
			User struct{ ID string }
			Key  string `json:"api_key_plaintext"`
		}
		r.manage(`{"operation":"whoami"}`, &answer)
		s.ids["admin"] = answer.User.ID
		r.manage(`{"operation":"create-workspace","workspace_record":{"id":"other","name":"Other","enabled":true}}`, &answer)
		for name, roles := range map[string]string{"clerk": `["reader"]`, "lead": `["writer"]`, "guest": `[]`} {
			r.manage(fmt.Sprintf(`{"operation":"create-user","workspace":"default",
				"user":{"username":%q,"password":"correct horse battery staple","email":"%[1]s@example.org","roles":%s}}`, name, roles), &answer)
			s.ids[name] = answer.User.ID
			r.manage(fmt.Sprintf(`{"operation":"create-api-key","key":{"user_id":%q,"name":"test"}}`, s.ids[name]), &answer)
			s.keys[name] = answer.Key
		}
	})
	if !ok {
		t.FailNow()
	}
	return s
}

func (s *site) write(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(s.dir, name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (s *site) up(t *testing.T, block string) (run, error) {
	t.Helper()
	file, err := meshfile.Load(s.write(t, "trustmesh.yaml", meshText+block), "")
	if err != nil {
		return run{}, err
	}
	s.keys["admin"], err = launch.AdminKey(file)
	check(t, err)
	core, logs := observer.New(zap.InfoLevel)
	mesh, err := launch.Up(t.Context(), file, launch.Options{Logger: zap.New(core)})
	if err != nil {
		return run{}, err
	}
	t.Cleanup(mesh.Stop)
	t.Cleanup(http.DefaultClient.CloseIdleConnections)
	return run{s, t, mesh.GatewayURLs()[0], logs}, nil
}

func (s *site) start(t *testing.T, block string) run {
	t.Helper()
	r, err := s.up(t, block)
	check(t, err)
	return r
}

// do posts a body, or gets if there is none.
func (r run) do(user, path, body string) (status int, answer string) {
	r.t.Helper()
	method := http.MethodPost
	if body == "" {
		method = http.MethodGet
	}
	req, err := http.NewRequestWithContext(r.t.Context(), method, r.url+path, strings.NewReader(body))
	check(r.t, err)
	req.Header.Set("Content-Type", "application/json")
	if key := r.keys[user]; key != "" {
		req.Header.Set("Authorization", "Bearer "+key)
	}
	resp, err := http.DefaultClient.Do(req)
	check(r.t, err)
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(resp.Body)
	check(r.t, err)
	return resp.StatusCode, string(text)
}

func (r run) want(user, path, body string, wantStatus int, wantText string) string {
	r.t.Helper()
	status, answer := r.do(user, path, body)
	if status != wantStatus || !strings.Contains(answer, wantText) {
		r.t.Errorf("%s at %s with %s: got %d %.400s, want %d and %s", user, path, body, status, answer, wantStatus, wantText)
	}
	return answer
}

func (r run) manage(body string, out any) {
	r.t.Helper()
	check(r.t, json.Unmarshal([]byte(r.want("admin", "/api/v1/iam", body, http.StatusOK, "")), out))
}

func (r run) wantChoice(typ, from string) {
	r.t.Helper()
	for _, line := range r.logs.FilterField(zap.String("authorization", typ)).All() {
		if strings.Contains(fmt.Sprint(line.ContextMap()["from"]), from) {
			return
		}
	}
	r.t.Errorf("the log does not say that %s was chosen from %s: %v", typ, from, r.logs.FilterFieldKey("authorization").All())
}
