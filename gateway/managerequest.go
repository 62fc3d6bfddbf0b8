package gateway

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
)

// members is a JSON object whose values are the regime's to read.
type members map[string]json.RawMessage

func (m members) set(key, value string) { m[key], _ = strictjson.Marshal(value) } // A string always encodes.

// management is a request for the regime to carry out.
type management struct {
	body       members
	parameters map[string]string
	setsRights bool
	// selfOnly confines an operation on API keys to the caller's own.
	selfOnly bool
	// For the audit trail.
	target, task, detail string
}

// authorisedFields is all that the gateway reads of a management request.
type authorisedFields struct {
	Operation string `json:"operation"`
	Workspace string `json:"workspace"`
	UserID    string `json:"user_id"`
	KeyID     string `json:"key_id"`
	User      struct {
		Username         string    `json:"username"`
		Email            string    `json:"email"`
		Roles            *[]string `json:"roles"`
		OwnWorkspaceOnly *bool     `json:"own_workspace_only"`
	} `json:"user"`
	Key struct {
		UserID string `json:"user_id"`
	} `json:"key"`
	WorkspaceRecord struct {
		ID string `json:"id"`
	} `json:"workspace_record"`

	Kind registry.RevocationKind `json:"kind"`
	Name string                  `json:"name"`
	Lift bool                    `json:"lift"`
}

// within returns only the fields in a set.
func (f authorisedFields) within(set fieldSet) (kept authorisedFields) {
	if set&workspaceField != 0 {
		kept.Workspace = f.Workspace
	}
	if set&userField != 0 {
		kept.UserID = f.UserID
	}
	if set&userRecord != 0 {
		kept.User = f.User
	}
	if set&keyField != 0 {
		kept.KeyID = f.KeyID
	}
	if set&keyRecord != 0 {
		kept.Key = f.Key
	}
	if set&workspaceRecord != 0 {
		kept.WorkspaceRecord = f.WorkspaceRecord
	}
	if set&entryFields != 0 {
		kept.Kind, kept.Name = f.Kind, f.Name
	}
	return kept
}

// readMembers refuses names that a lenient JSON reader in a regime would take
// for ones that we did not see, such as "Roles" for "roles".
func readMembers(body []byte) (members, error) {
	if len(body) > maxEnvelopeBytes {
		return nil, &a2ahttp.BodyTooLargeError{Limit: maxEnvelopeBytes}
	}
	if len(body) == 0 {
		return members{}, nil
	}
	top, err := decode[members](body)
	names := slices.Collect(maps.Keys(top))
	for _, key := range []string{"user", "key", "workspace_record"} {
		var inner members
		_ = strictjson.Unmarshal(top[key], &inner) // A wrong type is refused when the fields are read.
		names = slices.AppendSeq(names, maps.Keys(inner))
	}
	for _, name := range names {
		if strings.ContainsFunc(name, func(r rune) bool { return r != '_' && (r < 'a' || r > 'z') && (r < '0' || r > '9') }) {
			return nil, badRequest("the field %.60q is not known: names are in lower case, as in user_id", name)
		}
	}
	if top == nil {
		top = members{}
	}
	return top, err
}

// parseManagement reads a request for the operation that choose picks.
func parseManagement(c call, choose func(authorisedFields) operationKey) (*invocation, error) {
	body, err := readMembers(c.body)
	if err != nil {
		return nil, err
	}
	if c.Workspace != "" && strictjson.IsNull(body["workspace"]) {
		body.set("workspace", c.Workspace)
	}
	text, _ := strictjson.Marshal(body) // It was JSON a moment ago.
	f, err := decode[authorisedFields](text)
	if err != nil {
		return nil, err
	}
	key, named := choose(f), f.Workspace
	f = f.within(operations[key].takes)
	workspace, user := cmp.Or(f.WorkspaceRecord.ID, f.Workspace), cmp.Or(f.Key.UserID, f.UserID)
	if cmp.Or(f.Workspace, workspace) != workspace || cmp.Or(f.UserID, user) != user {
		return nil, badRequest("the request names two workspaces or two users: name one")
	}
	in := &invocation{key: key, address: address{Workspace: cmp.Or(workspace, named)}, reply: func(r result) error { return c.send(r.document, true) }}
	m := management{body: body, target: cmp.Or(f.KeyID, user, f.User.Username, f.Name, f.WorkspaceRecord.ID), detail: string(f.Kind)}
	m.parameters = map[string]string{"operation": string(in.key), "workspace": workspace, "user_id": user, "key_id": f.KeyID}
	maps.DeleteFunc(m.parameters, func(_, value string) bool { return value == "" })
	if roles := f.User.Roles; roles != nil {
		m.setsRights, m.parameters["roles"] = true, strings.Join(*roles, ",")
		m.detail = "roles: " + m.parameters["roles"]
	}
	if only := f.User.OwnWorkspaceOnly; only != nil {
		m.setsRights, m.parameters["own_workspace_only"] = true, strconv.FormatBool(*only)
	}
	// An email can earn roles, from a role file or a policy.
	m.setsRights = m.setsRights || f.User.Email != ""
	if f.Kind == registry.RevokedTask {
		m.task = f.Name
	}
	in.management = m
	return in, nil
}

// orLift turns a revocation that says lift into the operation that undoes one.
func (f authorisedFields) orLift(key operationKey) operationKey {
	if key == opRevoke && f.Lift {
		return opLift
	}
	return key
}

func parseIAMRequest(c call) (*invocation, error) {
	return parseManagement(c, func(f authorisedFields) operationKey { return f.orLift(operationKey(f.Operation)) })
}

func parseRevocation(c call) (*invocation, error) {
	return parseManagement(c, func(f authorisedFields) operationKey { return f.orLift(opRevoke) })
}

// only returns the service that is one management operation.
func only(key operationKey) service {
	return service{[]operationKey{key}, func(c call) (*invocation, error) {
		return parseManagement(c, func(authorisedFields) operationKey { return key })
	}}
}

func managementOperations() []operationKey {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(operations)), func(key operationKey) bool { return strings.Contains(string(key), ":") })
}
