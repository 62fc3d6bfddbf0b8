package doctor_test

import (
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/doctor"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestAComponentWithoutTheFeaturesIsNamedButIsNoFinding(t *testing.T) {
	current := []trustcard.Feature{trustcard.FeatureControl, trustcard.FeatureRenewal, trustcard.FeatureReplica}
	for name, c := range map[string]struct {
		replicas    [][]trustcard.Feature
		detail, fix string // empty if there is to be no warning
	}{
		"an old card":            {[][]trustcard.Feature{nil}, "does not announce the feature control, so it takes control tokens", "upgrade it"},
		"one old replica of two": {[][]trustcard.Feature{nil, current}, "does not announce the feature control", "upgrade it"},
		"no card":                {nil, "it sent no Trust Card, so if it is running", "publish a card"},
		"a current card":         {[][]trustcard.Feature{current}, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPatient(t)
			file := p.up().File
			ledger := brokertest.Must(file.Find("ledger"))
			conn := brokertest.Must(launch.Dial(t.Context(), file, ledger, nil))
			t.Cleanup(func() { _ = conn.Close() })
			for _, features := range c.replicas {
				t.Cleanup(brokertest.Must(trustcard.Publish(t.Context(), conn, trustcard.PublisherConfig{
					Namespace: file.Namespace, Component: ledger.Name, Instance: trustcard.NewInstance(),
					Keys: brokertest.Must(trustcard.EphemeralKeyRing()), Features: features,
				})).Close)
				p.write("trustmesh.yaml", strings.Replace(p.text, "external: true", "builtin: echo", 1)) // So that doctor waits for its card.
			}
			report := p.examine()
			wantFindings(t, report, 0)
			warned := false
			for _, check := range report.Checks {
				if check.Status != doctor.Warning {
					continue
				}
				if warned || check.Subject != "ledger" || !strings.Contains(check.Detail, c.detail) || !strings.Contains(check.Fix, c.fix) {
					t.Errorf("an unexpected warning: %+v", check)
				}
				warned = true
			}
			if want := c.detail != ""; warned != want {
				t.Errorf("warned: %t, want %t: %+v", warned, want, report.Checks)
			}
		})
	}
}
