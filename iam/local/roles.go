package local

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
)

const (
	roleReader = "reader"
	roleWriter = "writer"
	roleAdmin  = "admin"
)

var roles = []string{roleReader, roleWriter, roleAdmin}

// grantedBy lists the roles that hold each capability. What is not here is
// system-wide, and only an unlimited admin has it.
var grantedBy = map[iam.Capability][]string{
	iam.CapAgent: roles, iam.CapMCP: roles, iam.CapAgentsRead: roles, iam.CapTasksRead: roles, iam.CapKeysSelf: roles,
	iam.CapTasksAll:  {roleWriter, roleAdmin},
	iam.CapKeysAdmin: {roleAdmin}, iam.CapUsersRead: {roleAdmin}, iam.CapUsersWrite: {roleAdmin}, iam.CapUsersAdmin: {roleAdmin},
}

func managesUsers(capability iam.Capability) bool {
	return slices.Contains([]iam.Capability{iam.CapKeysAdmin, iam.CapUsersRead, iam.CapUsersWrite, iam.CapUsersAdmin}, capability)
}

// holds reports whether the user has a capability anywhere.
func (u *user) holds(capability iam.Capability) bool {
	return u.unlimitedAdmin() || slices.ContainsFunc(grantedBy[capability], u.has)
}

// verdict is a decision with its reason, so that explain cannot drift from Authorise.
type verdict struct {
	allow  bool
	reason string
}

func yes(format string, args ...any) verdict { return verdict{true, fmt.Sprintf(format, args...)} }
func no(format string, args ...any) verdict  { return verdict{false, fmt.Sprintf(format, args...)} }

// decide judges a check for a user who is not barred. The targets are the users
// that its parameters name, with nil for one that does not exist.
func decide(u *user, check iam.Check, targets []*user) verdict {
	workspace := check.Resource.Workspace
	if check.Resource.Flow != "" {
		workspace = cmp.Or(workspace, iam.DefaultWorkspace)
	}
	switch capability := check.Capability; {
	case capability == "":
		return no("the check names no capability")
	case u.unlimitedAdmin():
		return yes("an admin has every capability, everywhere")
	case grantedBy[capability] == nil:
		return no("%.40q is only for an admin without own_workspace_only", capability)
	case !u.holds(capability):
		return no("%s needs the role %s", capability, strings.Join(grantedBy[capability], " or "))
	case workspace != "" && workspace != u.Workspace:
		return no("their roles hold only in the workspace %s, and this is in %.80q", u.Workspace, workspace)
	case capability == iam.CapKeysSelf:
		return yes("every role may manage its own API keys")
	case managesUsers(capability):
		return decideLimited(u, check, targets)
	case workspace == "":
		return no("their roles hold only in the workspace %s, and this check is on the whole system", u.Workspace)
	}
	return yes("their roles grant %s in the workspace %s", check.Capability, u.Workspace)
}

// homeByDefault are the operations that, given no target, stay in the caller's workspace.
var homeByDefault = []string{"create-user", "list-users", "create-api-key", "list-api-keys"}

func decideLimited(admin *user, check iam.Check, targets []*user) verdict {
	p := check.Parameters
	if p["workspace"] != "" && p["workspace"] != admin.Workspace {
		return no("they are limited to the workspace %s, and this is in %.80q", admin.Workspace, p["workspace"])
	}
	if len(targets) == 0 {
		if p["workspace"] == "" && !slices.Contains(homeByDefault, p["operation"]) {
			return no("they are limited to the workspace %s, and this check is on the whole system", admin.Workspace)
		}
		targets = []*user{{Workspace: admin.Workspace}}
	}
	for _, target := range targets {
		if target == nil || target.Workspace != admin.Workspace {
			return no("they are limited to the workspace %s, which has no such user or key", admin.Workspace)
		}
		changed := *target
		if given, ok := p["roles"]; ok {
			changed.Roles = strings.Split(given, ",")
		}
		if given, ok := p["own_workspace_only"]; ok {
			changed.OwnWorkspaceOnly = given == "true"
		}
		if check.Capability != iam.CapUsersRead && (target.unlimitedAdmin() || changed.unlimitedAdmin()) {
			return no("a limited admin may neither make nor change an unlimited one")
		}
	}
	return yes("they are an admin of the workspace %s", admin.Workspace)
}
