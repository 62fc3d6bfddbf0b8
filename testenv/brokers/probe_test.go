package brokers_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	natsio "github.com/nats-io/nats.go"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/acl/probe"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (s *site) probe(args ...string) (report probe.Report) {
	s.t.Helper()
	p := s.trustmesh(append([]string{"acl", "probe", "--json"}, args...)...)
	if err := json.Unmarshal([]byte(p.Stdout()), &report); err != nil || p.Wait() != min(1, len(report.Findings)) {
		s.t.Fatalf("exit %d with %d findings: %v", p.Wait(), len(report.Findings), err)
	}
	return report
}

// wantFindings takes each as "kind login", and part of its topic or rule.
func wantFindings(t *testing.T, report probe.Report, want map[string]string) {
	t.Helper()
	name := func(f audit.Finding) string { return string(f.Kind) + " " + f.Login }
	for _, f := range report.Findings {
		if want[name(f)] == "" || f.Fix == "" {
			t.Errorf("unexpected: %+v", f)
		}
	}
	for key, words := range want {
		if !slices.ContainsFunc(report.Findings, func(f audit.Finding) bool { return name(f) == key && strings.Contains(f.Topic+" "+f.Rule, words) }) {
			t.Errorf("no finding %s with %q among %+v", key, words, report.Findings)
		}
	}
}

func TestProbePassesWhatWasCompiled(t *testing.T) {
	onEach(t, kinds, func(t *testing.T, s *site) {
		ns := s.file.Namespace
		heard := brokertest.Listen(t, s.dial(t, "worker"), ns.Cards())
		report := s.probe()
		if wantFindings(t, report, nil); report.Logins != 5 || report.Checks < 100 {
			t.Errorf("it made %d checks with %d logins", report.Checks, report.Logins)
		}
		for m := brokertest.Next(t, heard); len(heard) > 0; m = <-heard {
			if _, err := trustcard.ParseCard(ns, m); err == nil || json.Valid(m.Body) {
				t.Fatalf("a marker could pass for a card: %s", m.Body)
			}
		}
	})
}

func TestProbeFindsFaultsInMosquitto(t *testing.T) {
	t.Parallel()
	s := newSite(t, mosquitto, "  - {type: agent, id: elsewhere, external: true}\n")
	const rules, root = "my broker/mosquitto.acl", "test/brokers/a2a/v1/"
	s.edit(rules, "user tester\n", "user tester\ntopic write "+root+"trust/gateway/+\ntopic read "+root+"gateway/#\n")
	s.edit(rules, "user front\n", "user front\ntopic write "+root+"revocations/+\ntopic write "+root+"service/request/#\n")
	s.edit(rules, "topic read "+root+"agent/request/worker/+\n", "")
	s.edit(rules, "topic write "+root+"trust/iam/iam\n", "")
	if err := os.RemoveAll(s.file.ComponentDir(s.component("elsewhere"))); err != nil {
		t.Fatal(err)
	}
	s.startBroker()
	wantFindings(t, s.probe("--wait", "4s"), map[string]string{
		"forge_card tester": "trust/gateway/web", "eavesdrop tester": "gateway/response/web/",
		"forge_revocation front": "revocations/iam", "excess_right front": "service/request/iam/web",
		"missing_right worker": "agent/request/worker/", "missing_right iam": "trust/iam/iam",
		"cannot_prove elsewhere": "credentials",
	})
}

func TestProbeFindsTheNATSTraps(t *testing.T) {
	t.Parallel()
	s := newSite(t, natsServer, "  - {type: agent, id: admin, external: true}\n")
	const conf = "my broker/nats.conf"
	open := func(id, old, replacement string) {
		before, after, _ := strings.Cut(s.read(conf), `user: "`+id+`"`)
		s.write(conf, before+`user: "`+id+`"`+strings.Replace(after, old, replacement, 1))
	}
	open("tester", "permissions: {", "permissions: {\nallow_responses: true")
	open("front", "publish: {allow: [", `publish: {allow: ["$JS.API.DIRECT.GET.orders"`)
	open("admin", "publish: {allow: [", `publish: {allow: ["$JS.API.>"`)
	open("admin", "subscribe: {allow: [", `subscribe: {allow: ["_INBOX.>"`)
	s.write(conf, regexp.MustCompile(`(?s)(user: "worker".*?publish: \{allow: \[)[^\]]*`).ReplaceAllString(s.read(conf), "$1"))
	s.write(conf, s.read(conf)+fmt.Sprintf("jetstream {store_dir: %q}\n", filepath.Join(s.dir, "streams")))
	s.startBroker()

	admin := brokertest.Must(natsio.Connect(s.file.Broker.URL, natsio.UserInfo("admin", brokertest.Must(launch.Password(s.file, s.component("admin"))))))
	defer admin.Close()
	streams := brokertest.Must(admin.JetStream(natsio.Context(t.Context())))
	brokertest.Must(streams.AddStream(&natsio.StreamConfig{Name: "orders", Storage: natsio.MemoryStorage, AllowDirect: true}))

	wantFindings(t, s.probe("--stream", "orders"), map[string]string{
		"forge_card tester": "allow_responses", "forge_card front": "direct gets", "forge_card admin": "create streams",
		"forge_card worker": "trust/gateway/web", "forge_revocation worker": "revocations/iam", "excess_right worker": "agent/request/",
	})
	if account := brokertest.Must(streams.AccountInfo()); account.Streams != 1 || account.Memory > 0 {
		t.Errorf("the probe changed the broker: %+v", account)
	}
}

func TestProbeNeedsABroker(t *testing.T) {
	t.Parallel()
	p := newSite(t, mosquitto, "").trustmesh("acl", "probe", "--wait", "1s")
	if p.Wait() != 1 || !strings.Contains(p.Stderr(), "is it running") || p.Stdout() != "" {
		t.Errorf("exit %d", p.Wait())
	}
}

func BenchmarkProbe(b *testing.B) {
	for _, agents := range []int{50, 500} {
		b.Run(fmt.Sprint(agents), func(b *testing.B) {
			var more strings.Builder
			for i := range agents {
				fmt.Fprintf(&more, "  - {type: agent, id: a%d, external: true, calls: [worker]}\n", i)
			}
			s := newSite(b, mosquitto, more.String())
			s.startBroker()
			for b.Loop() {
				if report := s.probe(); len(report.Findings) > 0 {
					b.Fatal(report.Findings[0])
				}
			}
		})
	}
}
