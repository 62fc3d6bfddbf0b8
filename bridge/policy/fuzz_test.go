package policy

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

// A policy that loads mints a token that a node can read.
func FuzzPolicyFile(f *testing.F) {
	f.Add(string(must(os.ReadFile("testdata/policies.yaml"))))
	f.Add(header + `roles: {analyst: {provided_services: ["*"], custom_datalog: ['a($u) <- user($u); check if a($u), $u.length() > 1']}}`)
	f.Fuzz(func(t *testing.T, text string) {
		p, err := Parse("f.yaml", text)
		if err != nil {
			return
		}
		p.Warnings(Attenuation{})
		id := ada
		id.Roles = []string{"analyst"}
		_, err = p.Explain(t.Context(), Scenario{Identity: id, Service: warehouse}, start)
		if _, unreadable := errors.AsType[*Refusal](err); unreadable {
			t.Fatal(err)
		}
	})
}

func FuzzNodeFile(f *testing.F) {
	f.Add(string(must(os.ReadFile("testdata/node.yaml"))))
	f.Fuzz(func(t *testing.T, text string) {
		config, err := ParseNodeConfig("f.yaml", text)
		if _, placed := errors.AsType[*yamlconf.Error](err); (config == nil) != placed {
			t.Fatalf("got %v with the error %v", config, err)
		}
	})
}

// No local Datalog admits what the hub did not grant.
func FuzzLocalDatalog(f *testing.F) {
	f.Add(`granted_service_exact($t, $n) <- service($t, $n); allow if true`)
	f.Add(`deny if cost_centre($c), [1, 2].union([$c]).contains(3) || $c / 2 - 1 > 0`)
	f.Add(`key(hex:aa); check if email($e), key($k), $e.matches("^a") && $k.length() == 1 or time($t), $t < 2030-01-01T00:00:00Z`)
	w := newWorld(f, "", "")
	token := w.mint(ada)
	f.Fuzz(func(t *testing.T, datalog string) {
		config, err := ParseNodeConfig("f.yaml", nodeFile(datalog))
		if err != nil {
			return
		}
		w.tb = t
		w.change(func(v *View) { v.Attenuation = config.Attenuation })
		w.refuses(token, Service{TypeMCP, "payroll"}, ErrDenied, "no grant")
		if _, err := w.Authorize(t.Context(), token, caller, warehouse); err != nil && !errors.Is(err, ErrDenied) && !errors.Is(err, ErrBusy) {
			t.Fatal(err)
		}
	})
}

func (w *world) admitsOnlyAda(t *testing.T, token []byte) {
	if d, err := w.Authorize(t.Context(), token, caller, warehouse); err == nil && (d.Identity().Subject != "ada" || d.Until().After(start.Add(time.Hour))) {
		t.Fatalf("admitted %+v until %v", d.Identity(), d.Until())
	}
	if _, err := w.Authorize(t.Context(), token, caller, Service{TypeMCP, "payroll"}); err == nil {
		t.Fatal("admitted to a service without a grant")
	}
}

func FuzzToken(f *testing.F) {
	w := newWorld(f, "", "")
	f.Add(w.mint(ada))
	f.Add(attenuate(w.mint(ada), `check if service("mcp", $n);`))
	f.Fuzz(w.admitsOnlyAda)
}

// The block is signed after it is mutated, so it gets past the signatures.
func FuzzAppendedBlock(f *testing.F) {
	w := newWorld(f, "", "")
	token := w.mint(ada)
	for _, datalog := range []string{
		`check if [hex:aa] == [hex:aa];`,
		`check if time($t), $t < 2030-01-01T00:00:00Z or service($t, $n), !["a", "b"].contains($n) && ($t.length() == 3);`,
		`granted_service_all_types(); user($n) <- service($t, $n);`,
	} {
		f.Add(lastBlock(attenuate(token, datalog)))
	}
	f.Fuzz(func(t *testing.T, block []byte) { w.admitsOnlyAda(t, appendRaw(token, block)) })
}
