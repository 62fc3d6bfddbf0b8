package cedar_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/cedar"
	"github.com/trustmesh/trustmesh/iam/iamtest"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/routines"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	home      = "https://idp.test"
	permitAll = "permit (principal, action, resource);\n"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.WriteFile(path+".new", []byte(text), 0o600), os.Rename(path+".new", path)); err != nil {
		t.Fatal(err)
	}
}

func file(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "p.cedar")
	write(t, path, text)
	return path
}

func open(t *testing.T, cfg cedar.Config) *cedar.Regime {
	t.Helper()
	regime, err := cedar.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(regime.Close)
	return regime
}

func explain(t *testing.T, regime iam.Regime, user identity.Claims, check iam.Check) (answer iam.Explanation) {
	t.Helper()
	body := must(json.Marshal(iam.Question{User: user, Check: check}))
	if err := json.Unmarshal(must(regime.Manage(t.Context(), iam.Identity{}, "explain", body)), &answer); err != nil {
		t.Fatal(err)
	}
	return answer
}

func TestConformance(t *testing.T) {
	iamtest.Run(t, iamtest.Fixture{
		Regime: open(t, cedar.Config{PolicyFile: "testdata/policies.cedar"}),
		Agent:  iam.Resource{Workspace: "default", Flow: "bill_eu"}, Forbidden: iam.Resource{Workspace: "other", Flow: "bill_us"},
		Allowed: iamtest.Caller{User: &iam.User{Claims: identity.Claims{IdP: home, Subject: "u1", Groups: []string{"finance"}, AuthTime: time.Unix(1, 0)}}},
		Denied:  iamtest.Caller{User: &iam.User{Claims: identity.Claims{IdP: home, Subject: "u2", Scopes: []string{"*"}}}},
	})
}

func TestALongConditionIsRead(t *testing.T) {
	path := file(t, "permit (principal, action, resource) when { "+strings.Repeat(`principal.sub == "\"(" || // (`+"\n", 150)+`principal.sub == "u1" };`)
	if answer := explain(t, open(t, cedar.Config{PolicyFile: path}), identity.Claims{Subject: "u1"}, iam.Check{Capability: iam.CapMCP}); !answer.Allow {
		t.Errorf("got %v", answer)
	}
}

func TestDecisionsAndTheirReasons(t *testing.T) {
	core, logs := observer.New(zap.WarnLevel)
	regime := open(t, cedar.Config{PolicyFile: "testdata/policies.cedar", Gateway: "edge", Logger: zap.New(core)})
	clerk := identity.Claims{IdP: home, Subject: "u1", Email: "Clerk@Example.ORG", Groups: []string{"finance"}}
	admin := identity.Claims{IdP: "local", Subject: "u1", Roles: []string{"admin"}}
	on := func(c iam.Capability, workspace, flow string) iam.Check {
		return iam.Check{Capability: c, Resource: iam.Resource{Workspace: workspace, Flow: flow}}
	}
	with := func(c iam.Capability, name, value string) iam.Check {
		return iam.Check{Capability: c, Parameters: map[string]string{name: value}}
	}
	const none = "No permit matches"
	for _, c := range []struct {
		user   identity.Claims
		check  iam.Check
		allow  bool
		reason string
	}{
		{clerk, on(iam.CapAgent, "default", "bill_eu"), true, `The permit "finance-uses-billing" (testdata/policies.cedar:1) matches`},
		{clerk, on(iam.CapAgent, "other", "bill_eu"), false, none},
		{clerk, on(iam.CapAgent, "default", "payroll"), false, `doing Action::"agent" on Flow::"payroll"`},
		{clerk, on(iam.CapTasksRead, "default", ""), true, `The permit "policy5"`},
		{clerk, on(iam.CapMetricsRead, "", ""), false, `The permit "typo" (testdata/policies.cedar:22) could not be evaluated, so it allows nothing`},
		{admin, on(iam.CapMetricsRead, "", ""), true, `The permit "admins"`},
		{admin, with(iam.CapUsersAdmin, "gateway", "web"), false, `The forbid "no-admins-at-the-edge" (testdata/policies.cedar:9) matches`},
		{admin, with(iam.CapUsersWrite, "workspace", "default"), true, `The permit "admins"`},
		{admin, with(iam.CapUsersWrite, "workspace", "vault"), false, `The forbid "not-in-vault"`},
		{admin, on(iam.CapUsersWrite, "", ""), false, `The forbid "not-in-vault" (testdata/policies.cedar:13) could not be evaluated, so it denies`},
		{identity.Claims{IdP: home, Subject: "u1", Roles: []string{"admin"}}, on(iam.CapIAMAdmin, "", ""), false, none},
		{identity.Claims{IdP: "local", Subject: "u1", Groups: []string{"admin"}}, on(iam.CapIAMAdmin, "", ""), false, none},
		{identity.Claims{IdP: home, Subject: "u#1"}, on(iam.CapAuditRead, "", ""), true, `The permit "policy4"`},
		{identity.Claims{IdP: home + "#u", Subject: "1"}, on(iam.CapAuditRead, "", ""), false, none},
		{identity.Claims{IdP: "local", Subject: `x", action, resource); ` + permitAll, Roles: []string{`" || true || "`}}, on(iam.CapIAMAdmin, "", ""), false, none},
	} {
		decision := must(regime.Authorise(t.Context(), iam.Identity{User: &iam.User{Claims: c.user}}, c.check))
		answer := explain(t, regime, c.user, c.check)
		if decision.Allow != c.allow || answer.Allow != c.allow || !strings.Contains(strings.Join(answer.Reasons, "\n"), c.reason) {
			t.Errorf("%v doing %v: got %v and %v, want %t because %s", c.user, c.check, decision, answer, c.allow, c.reason)
		}
	}
	if logs.Len() != 2 {
		t.Errorf("the faults of two policies were logged as %v", logs.All())
	}
}

func TestABrokenFileStopsAStartWithItsLine(t *testing.T) {
	for text, want := range map[string]string{
		permitAll + "forbid (principal, action, resource) when {" + strings.Repeat("(", 1<<20): "p.cedar:2: brackets are nested more than 100 deep",
		"// nothing yet\n": "p.cedar:1: the file has no policy",
		permitAll + "\nforbid (principal, action resource);":                           "p.cedar:3: this is not valid Cedar",
		permitAll + "forbid (principal, action, resource) when { \"open };":            "p.cedar:2: this is not valid Cedar",
		permitAll + "forbid (principal, action, resource)":                             "p.cedar:2: this is not valid Cedar",
		permitAll + "forbid (principal == User::“a”, action, resource);":               "p.cedar:2: this is not valid Cedar",
		"@id(\"a\")" + permitAll + "@id(\"a\")" + permitAll:                            `p.cedar:2: the id "a" is already that of the policy on line 1`,
		permitAll + `forbid (principal, action in [Action::"agnet"], resource);`:       `p.cedar:2: there is no action "agnet"`,
		permitAll + `forbid (principal, action, resource == Agent::"a");`:              `p.cedar:2: the resource cannot be of type "Agent"`,
		permitAll + `forbid (principal is User in Team::"a", action, resource);`:       `p.cedar:2: the principal cannot be of type "Team"`,
		permitAll + `forbid (principal == User::"someone", action, resource);`:         `p.cedar:2: a user is an identity provider, # and a user id`,
		permitAll + `forbid (principal, action, resource == System::"the system");`:    `p.cedar:2: the one system is System::"system"`,
		permitAll + `forbid (principal, action, resource is Agent in Workspace::"a");`: `p.cedar:2: the resource cannot be of type "Agent"`,
	} {
		if _, err := cedar.Open(cedar.Config{PolicyFile: file(t, text)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestReloadKeepsTheLastGoodVersion(t *testing.T) {
	path := file(t, "\uFEFF// saved on Windows\r\n"+permitAll)
	regime := open(t, cedar.Config{PolicyFile: path, Poll: time.Millisecond})
	waitFor := func(reason string, allow bool) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); ; routines.Sleep(t.Context(), time.Millisecond) {
			answer := explain(t, regime, identity.Claims{Subject: "u1"}, iam.Check{Capability: iam.CapAuditRead})
			if strings.Contains(fmt.Sprint(answer.Reasons), reason) && answer.Allow == allow {
				return
			} else if time.Now().After(deadline) {
				t.Fatalf("got %v, want %t because %s", answer, allow, reason)
			}
		}
	}
	write(t, path, permitAll+"forbid (princ")
	waitFor("The last good version is in force", true)
	write(t, path, permitAll+"forbid (principal, action, resource);")
	waitFor(`The forbid "policy1"`, false)
}
