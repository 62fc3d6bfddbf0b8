package manual_test

import (
	"cmp"
	"encoding/json"
	"io"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/google/jsonschema-go/jsonschema"
	"go.yaml.in/yaml/v4"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv"
)

type object = map[string]any

// described calls a gateway, and holds each request and answer to the description.
type described struct {
	t    *testing.T
	mesh *testenv.Mesh
	api  object
	// called has the operations' ids.
	called map[any]bool
}

// at follows keys, and any references on the way.
func (d described) at(node object, keys ...string) object {
	for _, key := range keys {
		node, _ = node[key].(object)
		if ref, ok := node["$ref"].(string); ok {
			node = d.at(d.api, strings.Split(ref, "/")[1:]...)
		}
	}
	return node
}

// closeObjects makes a field that is not described a fault. The description
// leaves objects open, so that clients take a later version's.
func closeObjects(node any) {
	switch n := node.(type) {
	case object:
		for _, child := range n {
			closeObjects(child)
		}
		if n["type"] == "object" && n["properties"] != nil {
			n["additionalProperties"] = false
		}
	case []any:
		for _, child := range n {
			closeObjects(child)
		}
	}
}

func (d described) validate(what string, schema object, body []byte) (value object) {
	d.t.Helper()
	whole := brokertest.Must(json.Marshal(object{"allOf": []any{schema}, "$defs": d.at(d.api, "components", "schemas")}))
	var parsed jsonschema.Schema
	err := cmp.Or(json.Unmarshal([]byte(strings.ReplaceAll(string(whole), "#/components/schemas/", "#/$defs/")), &parsed), json.Unmarshal(body, &value))
	if err == nil {
		err = brokertest.Must(parsed.Resolve(nil)).Validate(value)
	}
	if err != nil || schema == nil {
		d.t.Errorf("%s does not fit docs/openapi.yaml: %v\n%.1500s", what, err, body)
	}
	return value
}

// call takes a route as the description spells it, then any query.
func (d described) call(credential, route, body string, want int) object {
	d.t.Helper()
	method, target, _ := strings.Cut(route, " ")
	path, _, _ := strings.Cut(target, "?")
	operation := d.at(d.api, "paths", path, strings.ToLower(method))
	if d.called[operation["operationId"]] = true; body != "" && want == http.StatusOK {
		d.validate("the request "+route, d.at(operation, "requestBody", "content", "application/json", "schema"), []byte(body))
	}
	address := d.mesh.GatewayURL + strings.NewReplacer("{agent}", "planner", "{file}", "base.css").Replace(target)
	request := brokertest.Must(http.NewRequestWithContext(d.t.Context(), method, address, strings.NewReader(body)))
	request.Close = true
	request.Header.Set("Authorization", "Bearer "+credential)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		d.t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	answer := brokertest.Must(io.ReadAll(response.Body))
	if response.StatusCode != want {
		d.t.Fatalf("%s %s gave %d, want %d: %s", route, body, response.StatusCode, want, answer)
	}
	status := strconv.Itoa(want)
	if d.at(operation, "responses", status) == nil && want >= http.StatusBadRequest {
		status = "default"
	}
	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	content := d.at(operation, "responses", status, "content", mediaType)
	if content == nil {
		d.t.Errorf("in docs/openapi.yaml, give %s a response %d of %s", route, want, mediaType)
	}
	if mediaType != "application/json" {
		return nil
	}
	return d.validate("the answer to "+route+" "+body, d.at(content, "schema"), answer)
}

func TestRealAnswersFitTheOpenAPIDescription(t *testing.T) {
	d := described{t: t, called: map[any]bool{}, mesh: testenv.Start(t, testenv.Config{MeshFile: `version: 1
namespace: acme/test
broker: {url: "embedded://127.0.0.1:0"}
iam: {bootstrap: first_caller}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0", default_agent: planner}
  - {type: iam, id: iam}
  - {type: agent, id: planner, builtin: relay, calls: [echo]}
  - {type: agent, id: echo, builtin: echo}
`})}
	if err := yaml.Unmarshal([]byte(read(root+"/docs/openapi.yaml")), &d.api); err != nil {
		t.Fatal(err)
	}
	closeObjects(d.api)
	admin, _ := d.call("", "POST /api/v1/auth/bootstrap", "", 200)["bootstrap_admin_api_key"].(string)
	task, _ := d.call(admin, "POST /api/v1/flow/{agent}/service/agent", `{"question":"hello"}`, 200)["task_id"].(string)
	for _, body := range []string{
		`"create-user","user":{"username":"clerk","password":"a long password","roles":["reader"]}`,
		`"create-api-key","key":{"name":"laptop","user_id":"clerk","expires":"2099-01-01T00:00:00Z"}`,
		`"create-workspace","workspace_record":{"id":"finance"}`,
		`"explain","user":{"sub":"clerk"},"capability":"agent","resource":{"workspace":"default","flow":"echo"}`,
		`"list-users","limit":1`, `"list-api-keys"`, `"list-workspaces"`, `"whoami"`, `"get-signing-key-public"`,
	} {
		d.call(admin, "POST /api/v1/iam", `{"operation":`+body+`}`, 200)
	}
	clerk, _ := d.call("", "POST /api/v1/auth/login", `{"username":"clerk","password":"a long password"}`, 200)["jwt"].(string)
	const message = `"params":{"message":{"kind":"message","messageId":"1","role":"user","parts":[{"kind":"text","text":"hello"}]}}}`
	for _, c := range []struct {
		credential, route, body string
		want                    int
	}{
		{clerk, "POST /a2a/{agent}", `{"jsonrpc":"2.0","id":1,"method":"message/send",` + message, 200},
		{clerk, "POST /a2a/{agent}/", `{"jsonrpc":"2.0","id":1,"method":"message/stream",` + message, 200},
		{clerk, "POST /a2a/{agent}", `{"jsonrpc":"2.0","id":1,"method":"tasks/get","params":{"id":"none"}}`, 200},
		{"wrong", "POST /a2a/{agent}", "{}", 401},
		{"wrong", "GET /api/v1/socket?token=wrong", "", 401},
		{clerk, "GET /api/v1/platform/cards", "", 403},
		{clerk, "POST /api/v1/tasks", `{"operation":"burn"}`, 400},
		{clerk, "POST /api/v1/agents", `{"operation":"list"}`, 200},
		{clerk, "POST /api/v1/agents", `{"operation":"get","agent":"echo"}`, 200},
		{admin, "POST /api/v1/tasks", `{"operation":"list"}`, 200},
		{admin, "POST /api/v1/tasks", `{"operation":"get","task_id":"` + task + `"}`, 200},
		{admin, "POST /api/v1/auth/change-password", `{"current_password":"","new_password":"another long one"}`, 200},
		{clerk, "POST /api/v1/auth/logout", "", 200},
		{admin, "POST /api/v1/platform/revocations", `{"kind":"user","name":"ada","idp":"https://login.example.org"}`, 200},
		{admin, "GET /api/v1/platform/audit?format=jsonl", "", 200},
		// This mesh has no identity provider.
		{"", "GET /api/v1/auth/login", "", 501},
		{"", "GET /api/v1/auth/callback", "", 501},
		{"", "POST /api/v1/auth/refresh", `{"refresh_token":"none"}`, 401},
	} {
		d.call(c.credential, c.route, c.body, c.want)
	}
	for path := range d.at(d.api, "paths") {
		get, post := d.at(d.api, "paths", path, "get"), d.at(d.api, "paths", path, "post")
		if get != nil && !strings.HasPrefix(path, "/api/v1/auth/") && path != "/api/v1/socket" {
			d.call(admin, "GET "+path, "", 200)
		}
		if post != nil && !d.called[post["operationId"]] {
			t.Errorf("add a call of POST %s to this test", path)
		}
	}
}
