package audit_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/acl/solace"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	root    = "acme/prod/a2a/v1/"
	dotted  = "acme.prod.a2a.v1."
	webCard = root + "trust/gateway/web"
)

var mesh = acl.Mesh{Namespace: must(trustcard.ParseNamespace("acme/prod")), Members: []acl.Member{
	brokertest.Member(trustcard.Gateway, "web"),
	brokertest.Member(trustcard.IAM, "iam"),
	brokertest.Member(trustcard.Agent, "planner", "billing"),
	brokertest.Member(trustcard.Agent, "billing"),
}}

func must[T any](v T, err error) T { return brokertest.Must(v, err) }

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// write puts files, given as name and text in turn, in a new folder, and returns the first's path.
func write(tb testing.TB, files ...string) string {
	tb.Helper()
	dir := tb.TempDir()
	for pair := range slices.Chunk(files, 2) {
		path := filepath.Join(dir, pair[0])
		check(tb, os.MkdirAll(filepath.Dir(path), 0o700))
		check(tb, os.WriteFile(path, []byte(pair[1]), 0o600))
	}
	return filepath.Join(dir, files[0])
}

func replace(tb testing.TB, text, old, replacement string) string {
	tb.Helper()
	if !strings.Contains(text, old) {
		tb.Fatalf("the configuration has no %q", old)
	}
	return strings.Replace(text, old, replacement, 1)
}

type reader func(string) (*audit.Config, error)

func findings(tb testing.TB, read reader, path string, m acl.Mesh) []audit.Finding {
	tb.Helper()
	config, err := read(path)
	check(tb, err)
	found, err := config.Audit(m, audit.Options{})
	check(tb, err)
	return found
}

// expect wants exactly the listed "kind login" pairs, and words in some finding.
func expect(t *testing.T, found []audit.Finding, pairs, words string) {
	t.Helper()
	var got []string
	for _, f := range found {
		got = append(got, strings.TrimSpace(string(f.Kind)+" "+f.Login))
		if f.Rule == "" || f.Fix == "" {
			t.Errorf("no rule or no fix in %+v", f)
		}
		if _, err := broker.ParseTopic(f.Topic); err != nil && f.Kind != audit.CannotProve && f.Kind != audit.ExcessRight {
			t.Errorf("no example topic in %+v", f)
		}
	}
	text := fmt.Sprintf("%+v", found)
	if got := strings.Join(slices.Compact(got), ", "); got != pairs || !strings.Contains(text, words) {
		t.Errorf("got  %s\nwant %s, with %q\n%s", got, pairs, words, strings.ReplaceAll(text, "} {", "}\n{"))
	}
	if strings.Contains(text, "secret-") || strings.Contains(text, "$2a$") {
		t.Errorf("a password is in %s", text)
	}
}

func all(login string) string {
	return "forge_card " + login + ", forge_revocation " + login + ", eavesdrop " + login
}

// placeholder has the form of a bcrypt hash, and is no password's.
func placeholder(i int) string { return fmt.Sprintf("$2a$04$%053d", i) }

func compileNATS(m acl.Mesh) string {
	grants, logins := must(m.Grants()), map[string]acl.Login{}
	for i, g := range grants {
		logins[g.Component.ID()] = acl.Login{PasswordHash: placeholder(i)}
	}
	return must(acl.CompileNATS(grants, acl.NATSServer{Listen: "127.0.0.1:0", Logins: logins}))
}

// natsConfig is the compiled configuration, with the password "secret-ID" for each login.
func natsConfig(tb testing.TB) string {
	text := compileNATS(mesh)
	for i, g := range must(mesh.Grants()) {
		text = replace(tb, text, placeholder(i), "secret-"+g.Component.ID())
	}
	return text
}

func compileMosquitto(m acl.Mesh) string { return must(acl.CompileMosquittoACL(must(m.Grants()))) }

func compileSEMP(m acl.Mesh) string { return must(must(solace.Compile(m, "default")).SEMP()) }

func names(list []audit.Access) []string {
	var logins []string
	for _, a := range list {
		logins = append(logins, a.Login)
	}
	return logins
}
