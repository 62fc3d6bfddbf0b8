package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

// iamUser runs `trustmesh iam` with one credential.
type iamUser struct {
	*site
	credential, stdin string
}

func (s *site) iamAs(credential string) iamUser {
	if credential != "" {
		s.secrets = append(s.secrets, credential)
	}
	return iamUser{site: s, credential: credential}
}

// typing also has the logs searched for the passwords.
func (u iamUser) typing(lines string) iamUser {
	u.secrets, u.stdin = append(u.secrets, strings.Fields(lines)...), lines
	return u
}

func (u iamUser) run(words string, more ...string) *proctest.Process {
	u.t.Helper()
	args := append(append([]string{"iam"}, strings.Fields(words)...), more...)
	if u.stdin != "" {
		args = append(args, "--password-stdin")
	}
	return u.command(proctest.Command{
		Args: append(args, "--gateway", u.gateway), Stdin: u.stdin,
		Env: []string{"TRUSTMESH_API_KEY=" + u.credential, "HOME=" + u.dir, "XDG_CONFIG_HOME=" + u.dir},
	})
}

func (u iamUser) line(words string) string {
	u.t.Helper()
	return strings.TrimSuffix(u.run(words).Output(), "\n")
}

func (u iamUser) prints(pattern, words string, more ...string) {
	u.t.Helper()
	if got := u.run(words, more...).Output(); !regexp.MustCompile(pattern).MatchString(got) {
		u.t.Errorf("iam %s printed %q, want %s", words, got, pattern)
	}
}

func TestIAMCommandsFollowAUserFromFirstToLast(t *testing.T) {
	s := newSite(t)
	up := s.serve("up")
	admin, anyone := s.iamAs(s.secret("admin-api-key")), s.iamAs("")
	admin.typing("first-pässword\r\n").prints(`clerk +default +reader +enabled +- +Ünï \x{202f}"q"\n`, "create-user --username clerk --role reader --name", "Ünï \u202f\"q\"")
	admin.prints(`reader +enabled +clerk@example.org +Ünï`, "update-user clerk --email Clerk@example.org")
	admin.prints(`(?s)"users": \[.*"id": "admin".*"id": "clerk"`, "list-users --json")
	wantFailure(t, admin.run("create-user --username CLERK --no-password"), exitFailed, "duplicate (409): the username CLERK is taken")
	wantFailure(t, anyone.typing("wrong-pässword\n").run("login clerk"), exitFailed, "auth failure (401)")

	clerk := s.iamAs(anyone.typing("first-pässword").line("login clerk"))
	clerk.typing("first-pässword\nsecond-pässword\n").prints("changed", "change-password")
	wantFailure(t, clerk.run("list-users"), exitFailed, "access denied (403)")
	wantFailure(t, clerk.run("create-api-key admin --name mine"), exitFailed, "access denied (403)")
	byKey := s.iamAs(clerk.line("create-api-key --name laptop --expires 24h"))
	send := proctest.Command{Args: []string{"send", "--gateway", s.gateway, "--agent", "planner", "hi"}, Env: []string{"TRUSTMESH_API_KEY=" + byKey.credential}}
	if got := s.command(send).Output(); !strings.Contains(got, `"sub":"clerk"`) || !strings.Contains(got, `"email":"clerk@example.org"`) {
		t.Errorf("the sub-agent saw %s", got)
	}
	clerk.prints("logged out", "logout")
	wantFailure(t, clerk.run("whoami"), exitFailed, "401")

	stop(up)
	s.serve("up")
	byKey.prints(`clerk +default`, "whoami")
	admin.prints("revoked", "revoke-api-key", regexp.MustCompile(`key-\w+`).FindString(byKey.line("list-api-keys")))
	wantFailure(t, byKey.run("whoami"), exitFailed, "401")

	clerk = s.iamAs(anyone.typing(admin.line("reset-password clerk")).line("login clerk"))
	admin.prints("^allowed\n- they are the local user clerk", "explain clerk agent --agent echo")
	admin.prints("disabled", "disable-user clerk")
	wantFailure(t, clerk.run("whoami"), exitFailed, "401")
	denied := admin.run("explain clerk agent --agent echo")
	if wantFailure(t, denied, exitFailed, "clerk is denied agent"); !strings.Contains(denied.Stdout(), "- the user clerk is disabled") {
		t.Errorf("explain printed %q", denied.Stdout())
	}
	admin.prints("enabled", "enable-user clerk")
	admin.prints("deleted", "delete-user clerk")
	wantFailure(t, admin.run("get-user clerk"), exitFailed, "not-found (404)")
	wantFailure(t, admin.run("delete-user admin"), exitFailed, "the last admin")
}

func TestIAMCommandsBootstrapLimitAndRecover(t *testing.T) {
	s := newSite(t)
	s.edit("\ncomponents:", "\niam: {bootstrap: first_caller}\ncomponents:")
	s.serve("up")
	admin := s.iamAs(s.iamAs("").line("bootstrap"))
	wantFailure(t, s.iamAs("").run("bootstrap"), exitFailed, "auth failure (401)")

	admin.prints(`east +enabled +East`, "create-workspace east --name East")
	admin.prints(`admin \(own workspace only\)`, "create-user --username lead --workspace east --role admin --own-workspace-only --no-password")
	lead := s.iamAs(admin.line("create-api-key lead --name work"))
	lead.prints(`nightly +east +reader,writer`, "create-user --username nightly --role reader --role writer --no-password")
	lead.prints(`nightly +east +- +enabled`, "update-user nightly --role=")
	lead.prints(`^ID.*\nlead .*\nnightly .*\n$`, "list-users")
	wantFailure(t, lead.run("update-user lead --own-workspace-only=false"), exitFailed, "403")
	admin.prints(`east +disabled`, "disable-workspace east")
	wantFailure(t, lead.run("whoami"), exitFailed, "401")
	admin.prints(`east +enabled +East`, "update-workspace east --enabled")
	admin.prints(`"name": "East"`, "get-workspace east --json")
	admin.prints(`default .*\neast `, "list-workspaces")
	if before := admin.line("get-signing-key-public"); !strings.HasPrefix(before, "-----BEGIN PUBLIC KEY") || admin.line("rotate-signing-key") == before {
		t.Errorf("the signing key was, and is, %q", before)
	}

	s.iamAs(strings.TrimSpace(s.start("iam", "recover").Output())).prints(`recovery +default +admin +enabled`, "whoami")
}

func TestExplainTakesTheRolesThatCedarDecidesBy(t *testing.T) {
	s := newSite(t)
	s.write("policies.cedar", []byte(`permit (principal in Role::"admin", action, resource);`))
	s.edit("version: 1", "version: 1\nauthorization_service: {type: cedar, policy_path: policies.cedar}")
	s.serve("up")
	s.env = []string{"TRUSTMESH_API_KEY=" + s.secret("admin-api-key")}
	question := []string{"iam", "explain", "admin", "audit:read", "--gateway", s.gateway}
	wantFailure(t, s.start(question...), exitFailed, "is denied")
	if got := s.start(append(question, "--role", "admin")...).Output(); !strings.HasPrefix(got, "allowed") {
		t.Errorf("got %s", got)
	}
}
