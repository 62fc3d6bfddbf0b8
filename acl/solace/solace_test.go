package solace_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/acl/solace"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/semptest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T { return brokertest.Must(v, err) }

func agents(namespace string, ids ...string) acl.Mesh {
	m := acl.Mesh{Namespace: must(trustcard.ParseNamespace(namespace))}
	for _, id := range ids {
		m.Members = append(m.Members, brokertest.Member(trustcard.Agent, id))
	}
	return m
}

func tryPlan(t *testing.T, url string, m acl.Mesh, options solace.PlanOptions) (*solace.Plan, error) {
	return must(solace.NewClient(solace.Config{URL: url, Username: semptest.Username, Password: semptest.Password})).Plan(t.Context(), must(solace.Compile(m, "default")), options)
}

func plan(t *testing.T, s *semptest.Server, m acl.Mesh) *solace.Plan {
	t.Helper()
	p, err := tryPlan(t, s.URL, m, solace.PlanOptions{})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func password(id string) (string, error) { return "secret-" + id, nil }

func apply(t *testing.T, s *semptest.Server, m acl.Mesh) {
	t.Helper()
	if err := plan(t, s, m).Apply(t.Context(), solace.ApplyOptions{Password: password}); err != nil {
		t.Fatal(err)
	}
	if again := plan(t, s, m); len(again.Steps) > 0 {
		t.Fatalf("a second run would still %v", again.Steps)
	}
}

func readBack(t *testing.T, s *semptest.Server) *audit.Config {
	path := filepath.Join(t.TempDir(), "semp.json")
	if err := os.WriteFile(path, must(json.Marshal(s.Objects())), 0o600); err != nil {
		t.Fatal(err)
	}
	return must(audit.ReadSEMP(path))
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "secret") {
		t.Fatalf("got %v, want %q and no password", err, words)
	}
}

func profileOf(s *semptest.Server, id string) string {
	return s.Objects()["clientUsernames/"+id]["aclProfileName"].(string)
}

func TestApplyGivesWhatTheAuditWantsAndLeavesOthersAlone(t *testing.T) {
	s := semptest.Start(t)
	apply(t, s, agents("acme/test", "tester"))
	others := s.Objects()

	m := agents("acme/prod", "planner", "gw.eu", "gw-eu", strings.Repeat("long", 15)+"1", strings.Repeat("long", 15)+"2")
	m.Members = append(m.Members, brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.IAM, "iam"))
	writes := s.Writes()
	if plan(t, s, m); s.Writes() != writes {
		t.Error("making a plan changed the broker")
	}
	apply(t, s, m)
	if found := must(readBack(t, s).Audit(m, audit.Options{})); len(found) > 0 {
		t.Errorf("%+v", found)
	}
	if got := s.Objects()["clientUsernames/web"]["password"]; got != "secret-web" {
		t.Errorf("the password is %v", got)
	}
	for _, member := range m.Members {
		if name := profileOf(s, member.Component.ID()); !regexp.MustCompile(`^\w{1,32}$`).MatchString(name) {
			t.Errorf("Solace takes no profile named %q", name)
		}
	}

	m.Members = m.Members[:1]
	apply(t, s, m)
	if found := must(readBack(t, s).Audit(m, audit.Options{})); len(found) > 0 {
		t.Errorf("after components left: %+v", found)
	}
	now := s.Objects()
	for at, o := range others {
		if !reflect.DeepEqual(now[at], o) {
			t.Errorf("%s is not this mesh's, and became %v", at, now[at])
		}
	}
}

// drifted has a component to remove, one to add, and one whose profile was inverted.
func drifted(t *testing.T) (*semptest.Server, acl.Mesh) {
	s := semptest.Start(t)
	apply(t, s, agents("acme", "kept", "old"))
	profile := profileOf(s, "kept")
	s.Put("aclProfiles", semptest.Object{"aclProfileName": profile, "publishTopicDefaultAction": "allow"})
	s.Put("aclProfiles/"+profile+"/publishTopicExceptions", semptest.Object{"publishTopicException": "acme/a2a/v1/trust/>", "publishTopicExceptionSyntax": "smf"})
	return s, agents("acme", "kept", "new")
}

func TestAFailureAtAnyStepWidensNothingAndARerunCompletes(t *testing.T) {
	s, m := drifted(t)
	steps := len(plan(t, s, m).Steps)
	apply(t, s, m)
	want := s.Objects()
	for _, stride := range []int{1, steps / 2} {
		s, m = drifted(t)
		for left := steps; left > stride; left -= stride {
			s.FailAfter(stride)
			var done []solace.Step
			err := plan(t, s, m).Apply(t.Context(), solace.ApplyOptions{Password: password, Done: func(step solace.Step) { done = append(done, step) }})
			if wantError(t, err, fmt.Sprintf("%d of %d changes were made", stride, left)); len(done) != stride {
				t.Fatalf("reported %v as done", done)
			}
			if got := readBack(t, s).WhoCan(must(broker.ParseTopic("acme/a2a/v1/trust/gateway/web"))).Publish; len(got) > 0 {
				t.Fatalf("after %v: %+v can forge a card", done, got)
			}
		}
		if apply(t, s, m); !reflect.DeepEqual(s.Objects(), want) {
			t.Errorf("the reruns ended with %v", slices.Sorted(maps.Keys(s.Objects())))
		}
	}
}

func TestOtherPeoplesUsernamesAndSettings(t *testing.T) {
	s, m := semptest.Start(t), agents("acme", "planner")
	apply(t, s, m)
	profile := profileOf(s, "planner")
	s.Put("clientUsernames", semptest.Object{"clientUsername": "default", "enabled": true})
	s.Put("clientUsernames", semptest.Object{"clientUsername": "guest", "aclProfileName": profile})
	s.Put("aclProfiles", semptest.Object{"aclProfileName": profile, "clientConnectDefaultAction": "disallow"})
	s.Put("aclProfiles/"+profile+"/clientConnectExceptions", semptest.Object{"clientConnectExceptionAddress": "192.0.2.0/24"})
	if p := plan(t, s, m); len(p.Steps) != 0 || len(p.Warnings) != 2 {
		t.Errorf("got %v and %q", p.Steps, p.Warnings)
	}
	if p := must(tryPlan(t, s.URL, m, solace.PlanOptions{ResetPasswords: true})); len(p.Steps) != 1 {
		t.Errorf("to reset one password: %v", p.Steps)
	}
	_, err := tryPlan(t, s.URL, agents("acme", "guest"), solace.PlanOptions{})
	wantError(t, err, "is not this mesh's")
	s.Put("aclProfiles", semptest.Object{"aclProfileName": profile, "publishTopicDefaultAction": "allow"})
	_, err = tryPlan(t, s.URL, m, solace.PlanOptions{})
	wantError(t, err, "cannot be mended safely")
}

func serve(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func TestRequestsGoOnlyToTheConfiguredOrigin(t *testing.T) {
	elsewhere := serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a request went to another origin") }))
	s, m := semptest.Start(t), agents("acme", "planner")
	s.LinkPagesTo(elsewhere)
	apply(t, s, m)
	_, err := tryPlan(t, serve(t, http.RedirectHandler(elsewhere, http.StatusTemporaryRedirect)), m, solace.PlanOptions{})
	wantError(t, err, "redirects are not followed")
}

func TestRefusals(t *testing.T) {
	s, m := semptest.Start(t), agents("acme", "planner")
	_, err := must(solace.NewClient(solace.Config{URL: s.URL, Username: "admin", Password: "wrong"})).Plan(t.Context(), must(solace.Compile(m, "default")), solace.PlanOptions{})
	wantError(t, err, "refused the login")
	_, err = tryPlan(t, serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte(`{"data":[],"meta":{"responseCode":200,"paging":{"nextPageUri":"/?cursor=1"}}}`))
	})), m, solace.PlanOptions{})
	wantError(t, err, "do not end")
	_, err = solace.NewClient(solace.Config{URL: "http://broker.example.com:8080", Username: "admin", Password: "x"})
	wantError(t, err, "use https")
	_, err = solace.Compile(m, `x" allow-publish-topic`)
	wantError(t, err, "message VPN")
	_, err = solace.Compile(agents("acme", "default"), "default")
	wantError(t, err, "another id")
	wantError(t, plan(t, s, m).Apply(t.Context(), solace.ApplyOptions{Password: func(string) (string, error) { return "", nil }}), "nothing was changed")
	wantError(t, plan(t, s, m).Apply(t.Context(), solace.ApplyOptions{}), "a way to get passwords")
	if s.Writes() > 0 {
		t.Error("a refused run changed the broker")
	}
}

func TestTheFormatsHoldTheSameExceptionsInAStableOrder(t *testing.T) {
	topics := regexp.MustCompile(`"acme/[^"]*"`)
	one, other := must(solace.Compile(agents("acme", "a", "b"), "default")), must(solace.Compile(agents("acme", "b", "a"), "default"))
	want := topics.FindAllString(must(one.SEMP()), -1)
	for _, text := range []string{must(other.SEMP()), other.CLI(), other.Terraform()} {
		if got := topics.FindAllString(text, -1); len(got) == 0 || !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}
