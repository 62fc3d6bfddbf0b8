package cedar

import (
	"cmp"
	"strings"

	"github.com/cedar-policy/cedar-go/types"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
)

// Everything here is built as values, so no text of a user's is ever parsed as Cedar.

const (
	userType      = "User"
	roleType      = "Role"
	groupType     = "Group"
	actionType    = "Action"
	systemType    = "System"
	workspaceType = "Workspace"
	flowType      = "Flow"

	systemID = "system"
)

func uid(typ types.EntityType, id string) types.EntityUID {
	return types.NewEntityUID(typ, types.String(id))
}

// The first # in a user's id ends the identity provider, so no two users share an id.
var idpEscaper = strings.NewReplacer("%", "%25", "#", "%23")

// principal has every attribute whether or not the user does, so that reading one is never an error.
func principal(user identity.Claims) types.Entity {
	var parents []types.EntityUID
	memberships := func(typ types.EntityType, names []string) types.Set {
		values := make([]types.Value, len(names))
		for i, name := range names {
			values[i], parents = types.String(name), append(parents, uid(typ, name))
		}
		return types.NewSet(values...)
	}
	attributes := types.NewRecord(types.RecordMap{
		"sub":       types.String(user.Subject),
		"idp":       types.String(user.IdP),
		"email":     types.String(authoriser.LowerEmail(user.Email)),
		"workspace": types.String(user.Workspace),
		"roles":     memberships(roleType, user.Roles),
		"groups":    memberships(groupType, user.Groups),
	})
	return types.Entity{UID: uid(userType, idpEscaper.Replace(user.IdP)+"#"+user.Subject), Attributes: attributes, Parents: types.NewEntityUIDSet(parents...)}
}

func resource(r iam.Resource) types.Entity {
	entity := types.Entity{UID: uid(systemType, systemID)}
	switch {
	case r.Flow != "":
		r.Workspace = cmp.Or(r.Workspace, iam.DefaultWorkspace)
		entity = types.Entity{UID: uid(flowType, r.Flow), Parents: types.NewEntityUIDSet(uid(workspaceType, r.Workspace))}
	case r.Workspace != "":
		entity.UID = uid(workspaceType, r.Workspace)
	}
	entity.Attributes = types.NewRecord(types.RecordMap{"workspace": types.String(r.Workspace), "flow": types.String(r.Flow)})
	return entity
}

func request(user types.Entity, check iam.Check, gateway string) (types.Request, types.EntityMap) {
	parameters := types.RecordMap{}
	for name, value := range check.Parameters {
		parameters[types.String(name)] = types.String(value)
	}
	target := resource(check.Resource)
	return types.Request{
		Principal: user.UID,
		Action:    uid(actionType, string(check.Capability)),
		Resource:  target.UID,
		Context:   types.NewRecord(types.RecordMap{"gateway": types.String(gateway), "parameters": types.NewRecord(parameters)}),
	}, types.EntityMap{user.UID: user, target.UID: target}
}
