package signin_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestTheCommandLineSignsInWithAPassword(t *testing.T) {
	t.Parallel()
	const password = " long enough, with spaces "
	m := &mesh{t: t, home: t.TempDir(), Mesh: testenv.Start(t, testenv.Config{MeshFile: `version: 1
namespace: test/password
broker: {url: "embedded://127.0.0.1:0"}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: echo, builtin: echo}
`})}
	create := brokertest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, m.GatewayURL+"/api/v1/iam", strings.NewReader(
		`{"operation":"create-user","workspace":"default","user":{"username":"clerk","password":"`+password+`","roles":["reader"]}}`)))
	create.Header = http.Header{"Authorization": {"Bearer " + m.APIKey}, "Content-Type": {"application/json"}}
	response, err := http.DefaultClient.Do(create)
	if err != nil {
		t.Fatal(err)
	}
	if _ = response.Body.Close(); response.StatusCode != http.StatusOK {
		t.Fatalf("create the user: %s", response.Status)
	}

	gateway := "--gateway=" + m.GatewayURL
	wantFailure(t, m.trustmesh("", "login", gateway, "--no-browser"), 1, "sign in with --username")
	wantFailure(t, m.trustmesh("", "login", gateway, "--username", "clerk"), 2, "holds no password")
	wantFailure(t, m.trustmesh("wrong\n", "login", gateway, "--username", "clerk"), 1, "the password is wrong")
	m.trustmesh(password+"\r\n", "login", gateway+"/", "--username", "clerk").Output()
	if got := m.trustmesh("", "send", gateway, "--agent", "echo", "hello").Output(); got != "hello\n" {
		t.Errorf("got %q", got)
	}
	_, saved := m.savedLogin()
	m.trustmesh("", "logout", gateway).Output()
	brokertest.Until(t, "the token is refused", func() bool {
		token, _ := saved["access_token"].(string)
		_, err := m.SendAs(t.Context(), token, "echo", "hello")
		return err != nil && strings.Contains(err.Error(), "401")
	})
	if got := m.trustmesh("", "logout", gateway).Output(); !strings.HasPrefix(got, "not signed in") {
		t.Errorf("a second logout says %q", got)
	}
}
