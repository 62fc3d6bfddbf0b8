package meshfile_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	fileHead = "version: 1\nnamespace: acme/prod\n"
	oneAgent = "components:\n  - {type: agent, id: echo, builtin: echo}\n"
)

func loadText(t *testing.T, text string) (*meshfile.File, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "mesh.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return meshfile.Load(path, "")
}

func loadGood(t *testing.T, text string) *meshfile.File {
	t.Helper()
	f, err := loadText(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestDefaultsAreTheSafeOnes(t *testing.T) {
	f := loadGood(t, fileHead+oneAgent+"  - {type: gateway, id: web}\n")
	echo, web := f.Components[0], f.Components[1]
	if !f.Broker.Embedded || f.Broker.Address != "127.0.0.1:4222" || web.Listen != "127.0.0.1:8080" || f.StateDir != filepath.Join(f.Dir(), ".trustmesh") {
		t.Errorf("the broker is %+v, the gateway on %s, the state in %s", f.Broker, web.Listen, f.StateDir)
	}
	if trust := echo.Trust(); !web.Binding || trust.Disabled || trust.ClockSkew != 300*time.Second || echo.RequireScopes != nil || echo.Calls != nil {
		t.Errorf("binding is %v, and echo is %+v", web.Binding, echo)
	}
}

func TestAComponentOverridesSettingsKeyByKey(t *testing.T) {
	f := loadGood(t, fileHead+`trust_manager: {jwt_default_ttl_seconds: 60, clock_skew_tolerance_seconds: 5}
components:
  - {type: gateway, id: web, trust_manager: {clock_skew_tolerance_seconds: 0}, trustcard: {card_time_unit: ms}}
  - {type: agent, id: open, builtin: echo, require_scopes: []}
  - {type: agent, id: strict, builtin: echo, require_scopes: [agent:strict:delegate, tool:*:read]}
`)
	web, open, strict := f.Components[0].Trust(), f.Components[1], f.Components[2]
	if web.TokenTTL != time.Minute || web.ClockSkew != time.Nanosecond || web.CardTimeUnit != trustcard.Milliseconds {
		t.Errorf("web has %+v", web)
	}
	if trust := open.Trust(); trust.ClockSkew != 5*time.Second || trust.CardTimeUnit == trustcard.Milliseconds {
		t.Errorf("web's settings reached the next component: %+v", trust)
	}
	if open.RequireScopes == nil || !slices.Equal(strict.RequireScopes, []string{"agent:strict:delegate", "tool:*:read"}) {
		t.Errorf("the scopes are %#v and %#v", open.RequireScopes, strict.RequireScopes)
	}
}

func TestPathsStartAtTheFileAndStateDirAtTheCaller(t *testing.T) {
	f := loadGood(t, fileHead+`broker: {ca_file: certs/ca.pem}
components:
  - {type: iam, id: iam, broker: {nkey_file: /keys/iam.nk}, trustcard: {pem_file: ../iam.pem}}
`)
	if c := f.Components[0]; f.Broker.CAFile != filepath.Join(f.Dir(), "certs/ca.pem") || c.Login.NKeyFile != "/keys/iam.nk" || c.TrustCard.PEMFile != filepath.Join(f.Dir(), "../iam.pem") {
		t.Errorf("the paths are %s, %s and %s", f.Broker.CAFile, c.Login.NKeyFile, c.TrustCard.PEMFile)
	}
	here := t.TempDir()
	t.Chdir(here)
	if moved, err := meshfile.Load(f.Path, "state"); err != nil || moved.AdminKeyPath() != filepath.Join(here, "state/admin-api-key") {
		t.Errorf("got %+v, %v", moved, err)
	}
}

func TestWhereComponentsDial(t *testing.T) {
	for block, want := range map[string]string{
		"url: embedded://localhost":                          "nats://localhost:4222",
		"url: embedded://0.0.0.0:5":                          "nats://127.0.0.1:5",
		"url: 'embedded://[::1]:5'":                          "nats://[::1]:5",
		"url: embedded://a.test, cert_file: c, key_file: k":  "tls://a.test:4222",
		"url: '${UNSET_URL:-tls://a.test:1,tls://b.test:2}'": "tls://a.test:1,tls://b.test:2",
	} {
		if got := loadGood(t, fileHead+"broker: {"+block+"}\n"+oneAgent).Broker.DialURL(); got != want {
			t.Errorf("%s dials %s, want %s", block, got, want)
		}
	}
}

func TestEveryEditorsFileReadsTheSame(t *testing.T) {
	const text = fileHead + "components:\n  - type: agent\n    id: echo\n    description: |\n      Grüße 🙂\n      日本語\n    builtin: echo\n"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) func(string) string {
		return func(s string) string {
			encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(s, "\n", "\r\n"))
			return encoded
		}
	}
	for name, save := range map[string]func(string) string{
		"BOM":             func(s string) string { return "\uFEFF" + s },
		"CRLF":            func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"CR":              func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"UTF-16LE":        utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":        utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE no BOM": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		if got := loadGood(t, save(text)).Components[0].Description; got != "Grüße 🙂\n日本語\n" {
			t.Errorf("%s: the description is %q", name, got)
		}
		if _, err := loadText(t, save(text+"    cals: []\n")); !strings.Contains(fmt.Sprint(err), "mesh.yaml:10: unknown key") {
			t.Errorf("%s: the error is %v", name, err)
		}
	}
}

func TestEachFaultNamesItsLineAndFix(t *testing.T) {
	// Each puts the fault on line 5.
	top := func(line string) string { return fileHead + oneAgent + line }
	component := func(keys string) string { return top("  - {" + keys + "}") }
	agent := func(keys string) string { return component("type: agent, id: a, " + keys) }
	for _, c := range []struct {
		text string
		line int
		want string
	}{
		{"", 1, "the file is empty: `trustmesh init` writes"},
		{"just words", 1, "must hold keys and values"},
		{"namespace: a\n" + oneAgent, 1, "must say `version: 1`"},
		{"new_key: 1\nversion: 2", 2, "upgrade trustmesh"},
		{"version: 1\n" + oneAgent, 1, "as in `namespace: acme/prod`"},
		{"version: 1\nnamespace: acme/*\n" + oneAgent, 2, `"*"`},
		{"version: 1\nnamespace: " + strings.Repeat("level/", 12) + "x\n" + "components:\n  - {type: iam, id: " + strings.Repeat("i", 64) + "}", 4, "250"},
		{fileHead + "components: []", 3, "lists no components"},
		{"version: 1\nnamespace: caf\xe9", 2, "save the file as UTF-8"},

		{top("broker: {url: localhost:4222}"), 5, "must look like embedded://"},
		{top("broker: {url: nats://web:hunter2@a.test}"), 5, "may hold no login"},
		{top("broker: {url: 'nats://web:hunter2%@a.test'}"), 5, "must look like"},
		{top("broker: {url: kafka://a.test}"), 5, "nats:// or tls://"},
		{top("broker: {url: 'embedded://a.test,nats://b.test'}"), 5, "use one embedded://"},
		{top("broker: {url: nats://a.test:70000}"), 5, "from 0 to 65535"},
		{top("broker: {cert_file: c}"), 5, "both cert_file and key_file"},
		{top("broker: {client_ca_file: c}"), 5, "both cert_file and key_file"},
		{top("broker: {max_message_bytes: 9000000}"), 5, "from 65536 to 8388608"},
		{top("enabled: false"), 5, `belongs under "sam_access_token" or "trust_manager"`},
		{top("trust_manager: {enabled: no}"), 5, "true or false"},
		{top("trust_manager: {jwt_default_ttl_seconds: 0}"), 5, "remove it to get the default"},
		{top("trust_manager: {jwt_default_ttl_seconds: 90000}"), 5, "lower one or raise the other"},
		{top("trustcard: {pem_file: k.pem}"), 5, "set pem_file on each component"},
		{top("trustcard: {keys: k.pem}"), 5, "for a key of your own, set pem_file"},
		{top("trustcard: {card_time_unit: h}"), 5, "s or ms"},
		{agent("external: true, trustcard: {rotate_every_seconds: 1}"), 5, "rotate at most every"},

		{component("id: a"), 5, "must be one of gateway, agent, iam"},
		{component("type: iam"), 5, "id"},
		{component("type: iam, id: ../up"), 5, `"../up"`},
		{component("type: iam, id: Admin-API-Key"), 5, "choose another id"},
		{component("type: iam, id: ECHO"), 5, "taken on line 4"},
		{component("type: iam, id: a, calls: [echo]"), 5, "calls applies to a component of type agent"},
		{component("type: gateway, id: a, listen: 8080"), 5, `as in "127.0.0.1:8080"`},
		{component("type: gateway, id: a") + "\n  - {type: gateway, id: b}", 6, "give b its own address"},
		{component("type: iam, id: a") + "\n  - {type: iam, id: b}", 6, "several times for replicas"},
		{agent("description: x"), 5, "needs exactly one of"},
		{agent("builtin: echo, external: true"), 5, "needs exactly one of"},
		{agent("builtin: who"), 5, "the nearest is"},
		{agent(`builtin: relay, calls: ["*"]`), 5, "name an agent there"},
		{agent("external: true, calls: [Echo]"), 5, `the nearest is "echo"`},
		{agent("external: true, binding: false"), 5, "applies to a component of type gateway"},
		{agent(`external: true, require_scopes: [""]`), 5, "write [] to demand none"},
		{agent("external: true, broker: {password: hunter2, nkey_file: a.nk}"), 5, "only one of"},
		{agent("external: true, broker: {password: '${UNSET_PASSWORD:-}'}"), 5, "remove the key to have one made"},
		{agent("external: true, broker: {password: '${UNSET_PASSWORD}'}"), 5, "UNSET_PASSWORD is not set"},
		{agent("external: true, broker: {key_file: k}"), 5, "both cert_file and key_file"},
	} {
		_, err := loadText(t, c.text)
		_, message, placed := strings.Cut(fmt.Sprint(err), fmt.Sprintf("mesh.yaml:%d: ", c.line))
		if !placed || !strings.Contains(message, c.want) || strings.Contains(message, "hunter2") {
			t.Errorf("%q gives %v, want line %d and %q", strings.TrimPrefix(c.text, fileHead+oneAgent), err, c.line, c.want)
		}
	}
}

func TestAMeshOfThousandsLoads(t *testing.T) {
	var text strings.Builder
	text.WriteString(fileHead + oneAgent)
	for i := range 3000 {
		fmt.Fprintf(&text, "  - {type: agent, id: a%d, builtin: relay, calls: [echo]}\n", i)
	}
	if agents := loadGood(t, text.String()).OfType(trustcard.Agent); len(agents) != 3001 || agents[3000].ID != "a2999" {
		t.Errorf("it has %d agents", len(agents))
	}
}
