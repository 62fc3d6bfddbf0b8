package doctor_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/doctor"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patient is a mesh file on free ports.
type patient struct {
	t         *testing.T
	dir, text string
	doctor.Config
}

func newPatient(t *testing.T) *patient {
	t.Helper()
	t.Parallel()
	p := &patient{t: t, dir: t.TempDir(), text: fmt.Sprintf(`version: 1
namespace: acme/test
broker: {url: "embedded://%s"}
components:
  - {type: gateway, id: web, listen: "%s"}
  - {type: iam, id: iam}
  - {type: agent, id: echo, builtin: echo}
  - {type: agent, id: ledger, external: true}
`, proctest.FreeAddress(t), proctest.FreeAddress(t))}
	p.Path, p.NoProbe = filepath.Join(p.dir, "trustmesh.yaml"), true
	p.write("trustmesh.yaml", p.text)
	return p
}

func (p *patient) write(name, text string) {
	p.t.Helper()
	if err := statefile.Write(filepath.Join(p.dir, name), []byte(text)); err != nil {
		p.t.Fatal(err)
	}
}

func (p *patient) up() *launch.Mesh {
	mesh := brokertest.Must(launch.Up(p.t.Context(), brokertest.Must(meshfile.Load(p.Path, "")), launch.Options{}))
	p.t.Cleanup(mesh.Stop)
	return mesh
}

func (p *patient) examine() doctor.Report {
	return brokertest.Must(doctor.Run(p.t.Context(), p.Config))
}

// wantProblem wants a finding in an area whose subject, detail and fix hold the words.
func wantProblem(t *testing.T, r doctor.Report, area doctor.Area, subject, detail, fix string) {
	t.Helper()
	if !slices.ContainsFunc(r.Checks, func(c doctor.Check) bool {
		return c.Area == area && c.Status == doctor.Problem && strings.Contains(c.Subject, subject) && strings.Contains(c.Detail, detail) && strings.Contains(c.Fix, fix)
	}) {
		t.Errorf("no finding in %s on %q with %q and the fix %q: %+v", area, subject, detail, fix, r.Checks)
	}
}

func wantFindings(t *testing.T, r doctor.Report, count int) {
	t.Helper()
	if r.Findings != count {
		t.Errorf("%d findings, want %d: %+v", r.Findings, count, r.Checks)
	}
}

// provider serves discovery and keys by a clock that is ahead.
func provider(t *testing.T, ahead time.Duration, suffix string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", time.Now().Add(ahead).UTC().Format(http.TimeFormat))
		_, _ = fmt.Fprintf(w, `{"issuer":"http://%s%s","jwks_uri":"http://%[1]s/keys","keys":[{}]}`, r.Host, suffix)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func (p *patient) signInAt(issuer string) {
	p.write("trustmesh.yaml", p.text+fmt.Sprintf("oidc: {issuer: %q, client_id: mesh}\n", issuer))
}

func TestAHealthyMeshPassesInEveryArea(t *testing.T) {
	p := newPatient(t)
	p.up()
	p.signInAt(provider(t, 0, ""))
	var areas []doctor.Area
	p.NoProbe, p.Begin = false, func(a doctor.Area) { areas = append(areas, a) }
	report := p.examine()
	wantFindings(t, report, 0)
	for _, area := range append(areas, doctor.Providers) {
		if !slices.ContainsFunc(report.Checks, func(c doctor.Check) bool { return c.Area == area && c.Status == doctor.OK }) {
			t.Errorf("nothing passed in %s: %+v", area, report.Checks)
		}
	}
}

func TestAWrongPassword(t *testing.T) {
	p := newPatient(t)
	p.up()
	p.write(".trustmesh/echo/broker-password", "not-the-password")
	p.NoProbe = false
	report := p.examine()
	wantProblem(t, report, doctor.Logins, "echo", "refused the login", filepath.Join("echo", "broker-password"))
	if wantFindings(t, report, 1); strings.Contains(fmt.Sprint(report), "not-the-password") {
		t.Error("the report holds the password")
	}
}

func TestAMissingACLAndItsFix(t *testing.T) {
	p := newPatient(t)
	mesh := p.up()
	p.write("trustmesh.yaml", strings.Replace(p.text, "builtin: echo", "builtin: echo, calls: [ledger]", 1))
	p.NoProbe = false
	wantProblem(t, p.examine(), doctor.ACLs, "echo", "missing_right on acme/test/a2a/v1/agent/request/ledger", "SIGHUP")
	if err := mesh.Reload(brokertest.Must(meshfile.Load(p.Path, ""))); err != nil {
		t.Fatal(err)
	}
	wantFindings(t, p.examine(), 0)
}

func TestAComponentWithASkewedClock(t *testing.T) {
	for side, ahead := range map[string]time.Duration{"ahead of": time.Hour, "behind": -time.Hour} {
		t.Run(side, func(t *testing.T) {
			p := newPatient(t)
			file := p.up().File
			ledger := brokertest.Must(file.Find("ledger"))
			conn := brokertest.Must(launch.Dial(t.Context(), file, ledger, nil))
			defer func() { _ = conn.Close() }()
			defer brokertest.Must(trustcard.Publish(t.Context(), conn, trustcard.PublisherConfig{
				Namespace: file.Namespace, Component: ledger.Name, Instance: trustcard.NewInstance(), Keys: brokertest.Must(trustcard.EphemeralKeyRing()),
				Now: func() time.Time { return time.Now().Add(ahead) },
			})).Close()
			p.write("trustmesh.yaml", strings.Replace(p.text, "external: true", "builtin: echo", 1)) // So that doctor waits for its card.
			report := p.examine()
			wantProblem(t, report, doctor.Clocks, "ledger", side+" this machine's", "NTP")
			wantFindings(t, report, 1)
		})
	}
}

func TestAProviderInTrouble(t *testing.T) {
	for name, c := range map[string]struct {
		issuer      func(*testing.T) string
		detail, fix string
	}{
		"unreachable":  {func(t *testing.T) string { return "http://" + proctest.FreeAddress(t) }, "cannot be reached", "start the provider"},
		"skewed":       {func(t *testing.T) string { return provider(t, -time.Hour, "") }, "behind this machine's", "NTP"},
		"another name": {func(t *testing.T) string { return provider(t, 0, "/realm") }, "/realm", "character for character"},
	} {
		t.Run(name, func(t *testing.T) {
			p, issuer := newPatient(t), c.issuer(t)
			p.signInAt(issuer)
			wantProblem(t, p.examine(), doctor.Providers, issuer, c.detail, c.fix)
		})
	}
}

func TestAMeshThatHasNeverRunIsLeftAsItIs(t *testing.T) {
	p := newPatient(t)
	report := p.examine()
	wantProblem(t, report, doctor.Broker, "embedded://", "refused", "trustmesh up")
	wantProblem(t, report, doctor.Gateways, "web", "refused", "trustmesh run web")
	if wantFindings(t, report, 2); len(brokertest.Must(os.ReadDir(p.dir))) != 1 {
		t.Error("doctor made a state folder")
	}
}

func TestAComponentThatIsNotRunning(t *testing.T) {
	p := newPatient(t)
	p.up()
	p.write("trustmesh.yaml", strings.Replace(p.text, "external: true", "builtin: echo", 1))
	p.Patience = 5 * time.Second
	wantProblem(t, p.examine(), doctor.Clocks, "ledger", "no Trust Card", "trustmesh run ledger")
}

func TestDamagedFiles(t *testing.T) {
	p := newPatient(t)
	p.write("trustmesh.yaml", p.text+"  - {type: hub, id: hub}\n"+
		"  - {type: gateway, id: other, listen: \"127.0.0.1:0\", gateway: {cert_file: no.pem, key_file: no.key, database: \"postgres://u:hunter2@"+proctest.FreeAddress(t)+"/x\"}}\n")
	p.write(".trustmesh/echo/keys.json", "{")
	p.write(".trustmesh/iam/iam.db", strings.Repeat("no database ", 100))
	if err := os.Chmod(filepath.Join(p.dir, ".trustmesh/echo/keys.json"), 0o644); err != nil {
		t.Fatal(err)
	}
	report := p.examine()
	wantProblem(t, report, doctor.MeshFile, "hub", "policies.yaml", "correct that file")
	wantProblem(t, report, doctor.State, ".trustmesh", "keys.json", "chmod -R go=")
	wantProblem(t, report, doctor.Keys, "echo", "keys.json", "backup")
	wantProblem(t, report, doctor.Keys, "other", "no.pem", "PEM certificate")
	wantProblem(t, report, doctor.Databases, "iam", "not a database", "backup")
	if wantProblem(t, report, doctor.Databases, "other", "PostgreSQL", "start PostgreSQL"); strings.Contains(fmt.Sprint(report), "hunter2") {
		t.Error("the report holds the database's password")
	}
}

func TestABadMeshFileIsTheOnlyFinding(t *testing.T) {
	p := newPatient(t)
	p.write("trustmesh.yaml", p.text+"namespaec: x\n")
	report := p.examine()
	wantProblem(t, report, doctor.MeshFile, "trustmesh.yaml", `:9: unknown key "namespaec"`, "correct that")
	wantFindings(t, report, 1)
}

func TestAnInterruptedExamGivesNoVerdict(t *testing.T) {
	p := newPatient(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if report, err := doctor.Run(ctx, p.Config); err == nil {
		t.Errorf("got %+v", report)
	}
}
