package gateway

import (
	"context"

	"github.com/trustmesh/trustmesh/iam"
)

// operationKey is <kind>:<op>, flow-service:<kind>, or the name of a management
// operation.
type operationKey string

const (
	opA2ASend      operationKey = "a2a:send"
	opA2AGet       operationKey = "a2a:get"
	opA2AList      operationKey = "a2a:list"
	opA2ACancel    operationKey = "a2a:cancel"
	opA2ASubscribe operationKey = "a2a:subscribe"
	opPlainCall    operationKey = "flow-service:agent"
	opAgentsList   operationKey = "agents:list"
	opAgentsGet    operationKey = "agents:get"
	opTasksList    operationKey = "tasks:list"
	opTasksGet     operationKey = "tasks:get"
	opTasksCancel  operationKey = "tasks:cancel"

	opCardsList       operationKey = "cards:list"
	opMeshGet         operationKey = "mesh:get"
	opCapabilities    operationKey = "capabilities:list"
	opRevocationsList operationKey = "revocations:list"
	opRefusalsList    operationKey = "refusals:list"
	opMetricsRead     operationKey = "metrics:read"
	opAuditList       operationKey = "audit:list"
	opRevoke          operationKey = "revoke"
	opLift            operationKey = "lift-revocation"
	opLogout          operationKey = "logout"
	opChangePassword  operationKey = "change-password"
)

// level is how much of the address an operation is authorised on.
type level int

const (
	systemLevel level = iota + 1
	workspaceLevel
	flowLevel
)

// effect decides what the audit trail gets, and when.
type effect int

const (
	// The decision is stored a moment later.
	reads effect = iota + 1
	// The decision is stored first, or the operation does not run.
	acts
	// As acts; then the outcome is stored, and the caches are emptied.
	manages
	// As manages, and the mesh is told of a revocation.
	revokes
)

// anyUser stands in the table for an operation on the caller alone, which needs
// a credential and no capability.
const anyUser iam.Capability = "(any user)"

// operation is one row of the table.
type operation struct {
	capability iam.Capability
	level      level
	effect     effect
	// takes are the fields that a management operation acts on. Only those reach a
	// check or the audit trail: a field that the regime ignores must not satisfy a
	// policy, or stand in for the real target.
	takes fieldSet
	run   func(*Gateway, context.Context, *invocation) error
}

func managed(capability iam.Capability, effect effect, takes fieldSet) operation {
	return operation{capability, systemLevel, effect, takes, (*Gateway).manage}
}

// operations is the one table. Nothing that needs a credential runs except
// through [Gateway.invoke] and a row here. keys:admin falls back on keys:self,
// for the caller's own keys; setting roles or an email needs users:admin as well.
var operations = map[operationKey]operation{
	opA2ASend:      {iam.CapAgent, flowLevel, acts, 0, (*Gateway).send},
	opA2ACancel:    {iam.CapAgent, flowLevel, acts, 0, (*Gateway).cancelTask},
	opA2AGet:       {iam.CapTasksRead, workspaceLevel, reads, 0, (*Gateway).getTask},
	opA2AList:      {iam.CapTasksRead, workspaceLevel, reads, 0, (*Gateway).listTasks},
	opA2ASubscribe: {iam.CapTasksRead, workspaceLevel, reads, 0, (*Gateway).subscribe},
	opPlainCall:    {iam.CapAgent, flowLevel, acts, 0, (*Gateway).send},
	opAgentsList:   {iam.CapAgentsRead, workspaceLevel, reads, 0, (*Gateway).listAgents},
	opAgentsGet:    {iam.CapAgentsRead, workspaceLevel, reads, 0, (*Gateway).getAgent},
	opTasksList:    {iam.CapTasksRead, workspaceLevel, reads, 0, (*Gateway).listTasks},
	opTasksGet:     {iam.CapTasksRead, workspaceLevel, reads, 0, (*Gateway).getTask},
	opTasksCancel:  {iam.CapTasksRead, workspaceLevel, acts, 0, (*Gateway).cancelTask},

	opCardsList:       {iam.CapTrustRead, systemLevel, reads, 0, (*Gateway).listCards},
	opMeshGet:         {iam.CapTrustRead, systemLevel, reads, 0, (*Gateway).describeMesh},
	opCapabilities:    {anyUser, workspaceLevel, reads, 0, (*Gateway).listCapabilities},
	opRevocationsList: {iam.CapTrustRead, systemLevel, reads, 0, (*Gateway).listRevocations},
	opRefusalsList:    {iam.CapTrustRead, systemLevel, reads, 0, (*Gateway).listRefusals},
	opMetricsRead:     {iam.CapMetricsRead, systemLevel, reads, 0, (*Gateway).readMetrics},
	opAuditList:       {iam.CapAuditRead, systemLevel, reads, 0, (*Gateway).searchAudit},
	opRevoke:          managed(iam.CapTrustAdmin, revokes, entryFields),
	opLift:            managed(iam.CapTrustAdmin, revokes, entryFields),
	opLogout:          managed(anyUser, revokes, 0),
	opChangePassword:  managed(anyUser, manages, 0),

	"whoami":                 {anyUser, systemLevel, reads, 0, (*Gateway).whoami},
	"get-signing-key-public": managed(anyUser, reads, 0),
	"rotate-signing-key":     managed(iam.CapIAMAdmin, manages, 0),
	"explain":                managed(iam.CapIAMAdmin, reads, 0),
	"create-user":            managed(iam.CapUsersWrite, manages, workspaceField|userRecord|homeByDefault),
	"list-users":             managed(iam.CapUsersRead, reads, workspaceField),
	"get-user":               managed(iam.CapUsersRead, reads, workspaceField|userField),
	"update-user":            managed(iam.CapUsersWrite, manages, workspaceField|userField|userRecord),
	"disable-user":           managed(iam.CapUsersWrite, revokes, workspaceField|userField),
	"enable-user":            managed(iam.CapUsersWrite, manages, workspaceField|userField),
	"delete-user":            managed(iam.CapUsersWrite, revokes, workspaceField|userField),
	"reset-password":         managed(iam.CapUsersAdmin, revokes, workspaceField|userField),
	"create-api-key":         managed(iam.CapKeysAdmin, manages, workspaceField|userField|keyRecord),
	"list-api-keys":          managed(iam.CapKeysAdmin, reads, workspaceField|userField),
	"revoke-api-key":         managed(iam.CapKeysAdmin, revokes, workspaceField|keyField),
	"create-workspace":       managed(iam.CapWorkspacesAdmin, manages, workspaceField|workspaceRecord),
	"list-workspaces":        managed(iam.CapWorkspacesAdmin, reads, 0),
	"get-workspace":          managed(iam.CapWorkspacesAdmin, reads, workspaceField|workspaceRecord),
	"update-workspace":       managed(iam.CapWorkspacesAdmin, manages, workspaceField|workspaceRecord),
	"disable-workspace":      managed(iam.CapWorkspacesAdmin, revokes, workspaceField|workspaceRecord),
}

// fieldSet is a set of the fields that say what a management request is about.
type fieldSet int

const (
	workspaceField  fieldSet = 1 << iota // workspace
	userField                            // user_id
	userRecord                           // user
	keyField                             // key_id
	keyRecord                            // key
	workspaceRecord                      // workspace_record
	entryFields                          // kind and name
	// homeByDefault fills in the caller's workspace. Left for the regime to fill
	// in, it would escape a rule about that workspace.
	homeByDefault
)
