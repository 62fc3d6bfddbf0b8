package gateway_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const (
	iamPath         = "/api/v1/iam"
	revocationsPath = "/api/v1/platform/revocations"
	password        = "correct horse battery"
)

// addReader creates a user of the local regime, and returns an API key of theirs.
func (w *world) addReader(name string) string {
	w.t.Helper()
	w.expect(iamPath, w.APIKey, `{"operation":"create-user","workspace":"default","user":{"username":"`+name+`","password":"`+password+`","roles":["reader"]}}`, 200)
	return read[struct {
		Key string `json:"api_key_plaintext"`
	}](w.t, w.expect(iamPath, w.APIKey, `{"operation":"create-api-key","key":{"user_id":"`+name+`","name":"laptop"}}`, 200).body).Key
}

func (w *world) login(name string) string {
	w.t.Helper()
	return read[struct{ JWT string }](w.t, w.expect("/api/v1/auth/login", "", `{"username":"`+name+`","password":"`+password+`"}`, 200).body).JWT
}

func TestManagementGoesThroughTheOperationTable(t *testing.T) {
	w := startWith(t, nil, "")
	key := w.addReader("clerk")
	w.expect(iamPath, key, `{"operation":"whoami"}`, 200, `"username":"clerk"`)
	w.expect(iamPath, key, `{"operation":"create-api-key","key":{"user_id":"clerk","name":"second"}}`, 200, "api_key_plaintext")
	w.dial(key).expect(`{"id":1,"service":"iam","request":{"operation":"list-api-keys"}}`, "laptop", "second")
	for _, body := range []string{
		`{"operation":"list-users"}`, `{"operation":"update-user","user_id":"clerk","user":{"roles":["admin"]}}`, `{"operation":"rotate-signing-key"}`,
		`{"operation":"create-api-key","key":{"user_id":"admin","name":"mine"},"self":false}`, `{"operation":"list-api-keys","user_id":"admin"}`,
		`{"operation":"revoke","kind":"user","name":"admin"}`,
	} {
		w.expect(iamPath, key, body, 403, `{"error":"access denied"}`)
	}
	for _, route := range []string{"cards", "revocations", "audit"} {
		if mine, admins := w.do("GET", "/api/v1/platform/"+route, key, ""), w.do("GET", "/api/v1/platform/"+route, w.APIKey, ""); mine.status != 403 || admins.status != 200 {
			t.Errorf("%s gave %d and %d", route, mine.status, admins.status)
		}
	}
	for body, want := range map[string]reply{
		`{"operation":"bootstrap"}`:                                                     {status: 400, body: "must be one of"},
		`{"operation":"revoke-user","sub":"clerk"}`:                                     {status: 400, body: "must be one of"},
		`{"operation":"a2a:send"}`:                                                      {status: 400, body: "must be one of"},
		`{"operation":"update-user","user_id":"clerk","user":{"Roles":[]}}`:             {status: 400, body: "lower case"},
		`{"operation":"create-api-key","user_id":"a","key":{"user_id":"b"}}`:            {status: 400, body: "two users"},
		`{"operation":"create-api-key","key":{"name":"x","expires":"next week"}}`:       {status: 400, body: "expires"},
		`{"operation":"get-user","user_id":"nobody"}`:                                   {status: 404, body: "not-found"},
		`{"operation":"create-user","workspace":"default","user":{"username":"clerk"}}`: {status: 409, body: "duplicate"},
		`{"operation":"delete-user","user_id":"admin"}`:                                 {status: 409, body: "operation-not-permitted"},
		`{"operation":"get-user","user_id":"` + strings.Repeat("x", 70_000) + `"}`:      {status: 413, body: "65536"},
	} {
		w.expect(iamPath, w.APIKey, body, want.status, want.body)
	}
	w.expect("/api/v1/auth/login", "", `{"username":"clerk","password":"wrong"}`, 401, `{"error":"auth failure"}`)
	w.expect("/api/v1/auth/bootstrap", "", ``, 401, `{"error":"auth failure"}`)
	if r := w.do("POST", "/api/v1/auth/login", "", `{}`, "Origin", "https://elsewhere.test"); r.status != 403 {
		t.Errorf("another site's page may try passwords: %+v", r)
	}
	// A change is seen at once by the gateway that made it, whatever it had cached.
	w.expect(iamPath, w.APIKey, `{"operation":"update-user","user_id":"clerk","user":{"roles":["admin"]}}`, 200)
	w.expect(iamPath, key, `{"operation":"list-users"}`, 200)
}

func TestWhatEarnsRightsNeedsUsersAdmin(t *testing.T) {
	w := start(t, "")
	for user, status := range map[string]int{`{"name":"A"}`: 501, `{"roles":[]}`: 403, `{"email":"a@example.org"}`: 403, `{"own_workspace_only":false}`: 403} {
		w.expect(iamPath, owner, `{"operation":"update-user","user_id":"a","user":`+user+`}`, status)
	}
}

func TestARegimeWithoutManagementGives501(t *testing.T) {
	w := start(t, "")
	w.expect(iamPath, overseer, `{"operation":"list-users"}`, 501, "not-supported")
	w.expect("/api/v1/auth/login", "", `{"username":"a","password":"b"}`, 501)
	w.expect(iamPath, owner, `{"operation":"whoami"}`, 200, `"id":"owner"`, `"idp":"test"`)
}

func TestRevocationEndsCachesStreamsSocketsAndTasks(t *testing.T) {
	w := startWith(t, nil, "")
	for i, revoke := range []func(name string){
		func(name string) { w.expect(revocationsPath, w.APIKey, `{"kind":"user","name":"`+name+`"}`, 200) },
		func(name string) {
			w.expect(iamPath, w.APIKey, `{"operation":"disable-user","user_id":"`+name+`"}`, 200)
		},
		func(name string) {
			w.expect(iamPath, w.APIKey, `{"operation":"delete-user","user_id":"`+name+`"}`, 200)
		},
	} {
		name := fmt.Sprint("clerk", i)
		key := w.addReader(name)
		waiting, s := w.must(w.as(key, "ask", a2a.V1), text("pick")), w.dial(key)
		running, _ := w.as(key, "hold", a2a.V1).Task(t.Context(), a2ahttp.NewSend(a2a.SendStreamingMessage, "go"), func(e a2a.Event) error {
			if e.Artifact != nil {
				revoke(name)
			}
			return nil
		})
		brokertest.Next(t, w.stopped)
		w.expect(plainEcho, key, guarded[plainEcho], 401)
		s.expect(echoFrame, `"error":"auth failure"`)
		for _, task := range []*a2a.Task{waiting, running} {
			brokertest.Until(t, "the task to be cancelled", func() bool {
				return strings.Contains(w.do("POST", "/api/v1/tasks", w.APIKey, `{"operation":"get","task_id":"`+task.ID+`"}`).body, `"state":"canceled","reason":"revoked"`)
			})
		}
	}
	w.expectRan(6)
	w.expect(plainEcho, w.login("clerk0"), guarded[plainEcho], 200) // A revocation covers only what came before it.

	task := w.must(w.as(w.APIKey, "hold", a2a.V1), detached())
	brokertest.Until(t, "the task to run", func() bool { return w.ran.Load() == 8 })
	w.expect(revocationsPath, w.APIKey, `{"kind":"task","name":"`+task.ID+`"}`, 200)
	brokertest.Next(t, w.stopped)
	if list := w.do("GET", revocationsPath, w.APIKey, "").body; !strings.Contains(list, task.ID) || !strings.Contains(list, "clerk2") {
		t.Errorf("the list is %s", list)
	}
}

func TestACookieNeedsItsCSRFTokenAndEndsAtLogout(t *testing.T) {
	w := startWith(t, nil, "")
	key := w.addReader("clerk")
	cookie := "access_token=" + w.login("clerk")
	tokenFor := func(cookie string) string {
		return read[struct {
			Token string `json:"csrf_token"`
		}](t, w.do("GET", "/api/v1/csrf-token", "", "", "Cookie", cookie).body).Token
	}
	post := func(path, token string) reply {
		return w.do("POST", path, "", guarded[plainEcho], "Cookie", cookie, "X-CSRF-Token", token)
	}
	for _, wrong := range []string{"", tokenFor(""), tokenFor("access_token=another")} {
		if r := post(plainEcho, wrong); r.status != 403 || !strings.Contains(r.body, "csrf") {
			t.Errorf("got %+v", r)
		}
	}
	w.expectRan(0)
	s, _ := w.tryDial("", http.Header{"Cookie": {cookie}})
	s.expect(`{"id":"h","service":"agent","flow":"hold","request":{"question":"go","streaming":true}}`, "chunk")
	s.next("begun")
	if r := post("/api/v1/auth/logout", tokenFor(cookie)); r.status != 200 || !strings.Contains(r.header.Get("Set-Cookie"), "access_token=;") {
		t.Errorf("logout gave %+v", r)
	}
	s.next(`{"id":"h","error":"auth failure","complete":true}`)
	if r := post(plainEcho, tokenFor(cookie)); r.status != 401 {
		t.Errorf("after logout: %+v", r)
	}
	w.expect(plainEcho, key, guarded[plainEcho], 200)
}

func TestTheAuditTrailJoinsUsersRequestsAndTasks(t *testing.T) {
	w := startWith(t, nil, "")
	key, token := w.addReader("clerk"), ""
	w.expect("/api/v1/auth/login", "", `{"username":"clerk","password":"guessed wrongly"}`, 401)
	token = w.login("clerk")
	sent := w.expect(plainEcho, token, `{"question":"private words"}`, 200)
	task := read[plainAnswer](t, sent.body).TaskID
	w.expect(iamPath, key, `{"operation":"list-users"}`, 403)
	w.expect("/api/v1/tasks", w.APIKey, `{"operation":"get","task_id":"`+task+`"}`, 200)
	w.expect(iamPath, w.APIKey, `{"operation":"disable-user","user_id":"clerk"}`, 200)

	search := func(query string) (lines []string) {
		body := w.do("GET", "/api/v1/platform/audit?format=jsonl&"+query, w.APIKey, "").body
		for _, secret := range []string{key, token, password, "guessed", "private words"} {
			if strings.Contains(body, secret) {
				t.Errorf("the trail holds %q", secret)
			}
		}
		for line := range strings.Lines(body) {
			e := read[audit.Event](t, line)
			lines = append(lines, fmt.Sprint(e.Kind, " ", e.User, " ", e.Operation, " ", e.Outcome, " ", e.Capabilities))
		}
		return lines
	}
	const decided = "decision clerk flow-service:agent allowed [agent]"
	for query, want := range map[string][]string{
		"request=" + sent.header.Get("X-Request-Id"): {decided},
		"task=" + task: {decided, "decision admin tasks:get allowed [tasks:read]", "decision admin tasks:get allowed [tasks:all]"},
		"user=clerk": {
			"decision admin create-user allowed [users:write users:admin]", "management admin create-user done []",
			"decision admin create-api-key allowed [keys:admin]", "management admin create-api-key done []",
			"sign-in  login denied []", "sign-in clerk login done []", decided, "decision clerk list-users denied [users:read]",
			"decision admin disable-user allowed [users:write]", "revocation admin disable-user done []",
		},
		"until=2020-01-01T00:00:00Z": nil,
	} {
		if got := search(query); !slices.Equal(got, want) {
			t.Errorf("%s gave\n%s", query, strings.Join(got, "\n"))
		}
	}
	for _, query := range []string{"usr=clerk", "since=yesterday", "kind=login", "limit=0", "page_token=x", "user=%zz"} {
		if r := w.do("GET", "/api/v1/platform/audit?"+query, w.APIKey, ""); r.status != 400 {
			t.Errorf("%s gave %+v", query, r)
		}
	}
}

func TestOpenRoutesGiveKeysAndConfiguration(t *testing.T) {
	w := start(t, "")
	keys := read[struct {
		Keys []struct{ Kid, Crv, D string }
	}](t, w.do("GET", "/.well-known/jwks.json", "", "").body).Keys
	if len(keys) != 1 || keys[0].Crv != "P-256" || keys[0].D != "" || !strings.Contains(w.do("GET", "/api/v1/platform/cards", overseer, "").body, keys[0].Kid) {
		t.Errorf("the keys are %+v", keys)
	}
	if r := w.do("GET", "/api/v1/config", "", ""); !strings.Contains(r.body, `"frontend_use_authorization":true`) {
		t.Errorf("got %+v", r)
	}
	for _, near := range []string{"/health/", "/api/v1/config/x", "/api/v1/platform/health/../audit", "/api/v1/platform/health%2f..%2faudit"} {
		if r := w.do("GET", near, "", ""); r.status != 404 && r.status != 401 {
			t.Errorf("%s gave %+v", near, r)
		}
	}
}
