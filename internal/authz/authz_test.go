package authz_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/allowall"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// folder makes a working directory in which each place has its own roles.yaml,
// whose role r opens the agent that is named for the place.
func folder(t *testing.T) {
	t.Chdir(t.TempDir())
	for path, text := range map[string]string{
		"roles.yaml":       "roles: {r: {scopes: [agent:cwd:delegate]}}",
		"mesh/roles.yaml":  "roles: {r: {scopes: [agent:mesh:delegate]}}",
		"etc/roles.yaml":   "roles: {r: {scopes: [agent:etc:delegate]}}",
		"mesh/p.cedar":     `permit (principal, action, resource == Flow::"cedar") when { context.gateway == "web" };`,
		"etc/bare.yaml":    "type: default_rbac\nrole_to_scope_definitions_path: roles.yaml\ndefault_roles: [r]\n",
		"etc/wrapped.json": "\uFEFF{\r\n\t\"authorization_service\": {\r\n\t\t\"type\":\"default_rbac\",\r\n\t\t\"role_to_scope_definitions_path\": \".\\/roles.yaml\", \"default_roles\": [\"r\"]\r\n\t}\r\n}",
		"etc/stray.yaml":   "authorization_service:\n  type: none\ndefault_roles: [r]\n",
		"etc/empty.yaml":   "",
	} {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
}

func open(t *testing.T, block, variable, iamID string, log *zap.Logger) (iam.Regime, error) {
	t.Setenv(authz.Variable, variable)
	path, err := filepath.Abs("mesh/trustmesh.yaml")
	node, parseErr := yamlconf.Parse(path, block)
	if err := errors.Join(err, parseErr); err != nil {
		t.Fatal(err)
	}
	cfg, err := authz.Find(node, authz.Mesh{Path: path, IAM: iamID})
	if err != nil {
		return nil, err
	}
	regime, stop, err := cfg.Open(authz.Gateway{ID: "web", IAM: allowall.New(), Regimes: map[string]iam.Regime{"mine": allowall.New()}, Logger: log})
	if err == nil {
		t.Cleanup(stop)
	}
	return regime, err
}

const (
	rbacBlock = "type: default_rbac\nrole_to_scope_definitions_path: roles.yaml\n"
	rbacJSON  = `{"type":"default_rbac","role_to_scope_definitions_path":"roles.yaml","default_roles":["r"]}`
)

func TestWhereTheChoiceComesFrom(t *testing.T) {
	folder(t)
	const all = "cwd mesh etc cedar"
	for _, c := range []struct{ block, variable, iam, wantType, wantFrom, wantAgents string }{
		{"", "", "", "deny_all", "no iam component", ""},
		{"", " ", "iam", "local", "with an iam component", all},
		{"type: deny_all", "", "iam", "deny_all", "trustmesh.yaml", ""},
		{"{type: none, policy_path: gone}", "", "", "none", "trustmesh.yaml", all},
		{"{type: custom, regime: mine}", "", "", "custom", "trustmesh.yaml", all},
		{"{type: custom, iam: theirs}", "", "theirs", "custom", "trustmesh.yaml", all},
		{"{type: cedar, policy_path: p.cedar}", "", "", "cedar", "trustmesh.yaml", "cedar"},
		{rbacJSON, "", "iam", "default_rbac", "trustmesh.yaml", "mesh"},
		{"type: none", "etc/bare.yaml", "iam", "default_rbac", "SAM_AUTHORIZATION_CONFIG=etc/bare.yaml", "etc"},
		{"type: none", "etc/wrapped.json", "iam", "default_rbac", "SAM_AUTHORIZATION_CONFIG=etc/wrapped.json", "etc"},
		{"type: none", rbacJSON, "iam", "default_rbac", "SAM_AUTHORIZATION_CONFIG", "cwd"},
		{"", ` {"authorization_service":` + rbacJSON + "}\n", "iam", "default_rbac", "SAM_AUTHORIZATION_CONFIG", "cwd"},
	} {
		core, logs := observer.New(zap.InfoLevel)
		regime, err := open(t, c.block, c.variable, c.iam, zap.New(core))
		if err != nil {
			t.Errorf("%+v: %v", c, err)
			continue
		}
		var agents []string
		for agent := range strings.FieldsSeq(all) {
			who := iam.Identity{User: &iam.User{Claims: identity.Claims{Subject: "u1"}}}
			if d, err := regime.Authorise(t.Context(), who, iam.Check{Capability: iam.CapAgent, Resource: iam.Resource{Flow: agent}}); err == nil && d.Allow {
				agents = append(agents, agent)
			}
		}
		line := logs.All()[0]
		from, _ := line.ContextMap()["from"].(string)
		if strings.Join(agents, " ") != c.wantAgents || line.ContextMap()["authorization"] != c.wantType || !strings.HasSuffix(from, c.wantFrom) ||
			(line.Level == zap.WarnLevel) != (c.wantType == "none" || c.wantType == "deny_all") {
			t.Errorf("%+v: allowed %v, and logged %s %v", c, agents, line.Level, line.ContextMap())
		}
	}
}

func TestABadBlockIsAnErrorWithItsPlace(t *testing.T) {
	folder(t)
	for _, c := range []struct{ block, variable, want string }{
		{"{}", "", "trustmesh.yaml:1: authorization_service needs a type"},
		{"none", "", "trustmesh.yaml:1: authorization_service needs a type"},
		{"type:", "", `trustmesh.yaml:1: unknown type ""`},
		{"type: rbac", `{"type":"none"}`, `trustmesh.yaml:1: unknown type "rbac"`},
		{"type: local", "", "trustmesh.yaml:1: the type local needs an iam component"},
		{"type: default_rbac", "", "trustmesh.yaml:1: the type default_rbac needs role_to_scope_definitions_path"},
		{"type: cedar", "", "trustmesh.yaml:1: the type cedar needs policy_path"},
		{"type: cedar\npolicy_path: p.cedar\ndefault_roles: [r]", "", "trustmesh.yaml:3: default_roles belongs to the type default_rbac"},
		{"type: cedar\npolicy_path: gone.cedar", "", "trustmesh.yaml:2: policy_path: open "},
		{"type: custom", "", "trustmesh.yaml:1: the type custom needs either regime"},
		{"type: custom\niam: theirs", "", `trustmesh.yaml:2: the mesh has no iam component "theirs"`},
		{"type: custom\nregime: yours", "", `trustmesh.yaml:2: this program has no regime "yours", only ["mine"]`},
		{rbacBlock + "default_role: [r]", "", `trustmesh.yaml:3: unknown key "default_role"`},
		{rbacBlock + "default_roles: [s]", "", `trustmesh.yaml:3: unknown role "s"`},
		{rbacBlock + "idp_claims_config:\n  mappings:\n    a: [r]\n    b: [s]", "", `trustmesh.yaml:6: unknown role "s"`},
		{rbacBlock + "user_to_role_assignments_path: .", "", "trustmesh.yaml:3: user_to_role_assignments_path: read "},
		{"type: none", "etc/gone.yaml", "SAM_AUTHORIZATION_CONFIG must be JSON text or the path of a YAML or JSON file"},
		{"type: none", "etc/empty.yaml", "etc/empty.yaml:1: authorization_service needs a type"},
		{"type: none", "etc/stray.yaml", `etc/stray.yaml:3: unknown key "default_roles"`},
		{"type: none", `{"type":"none"`, "SAM_AUTHORIZATION_CONFIG:1: "},
		{"type: none", `{"type":"deny_all","type":"none"}`, `SAM_AUTHORIZATION_CONFIG:1: the key "type" is repeated`},
	} {
		if regime, err := open(t, c.block, c.variable, "", nil); err == nil || regime != nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
