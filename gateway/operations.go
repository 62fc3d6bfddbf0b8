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
	opCreateUser      operationKey = "create-user"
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
	run        func(*Gateway, context.Context, *invocation) error
}

func managed(capability iam.Capability, effect effect) operation {
	return operation{capability, systemLevel, effect, (*Gateway).manage}
}

// operations is the one table. Nothing that needs a credential runs except
// through [Gateway.invoke] and a row here. keys:admin falls back on keys:self,
// for the caller's own keys; setting roles or an email needs users:admin as well.
var operations = map[operationKey]operation{
	opA2ASend:      {iam.CapAgent, flowLevel, acts, (*Gateway).send},
	opA2ACancel:    {iam.CapAgent, flowLevel, acts, (*Gateway).cancelTask},
	opA2AGet:       {iam.CapTasksRead, workspaceLevel, reads, (*Gateway).getTask},
	opA2AList:      {iam.CapTasksRead, workspaceLevel, reads, (*Gateway).listTasks},
	opA2ASubscribe: {iam.CapTasksRead, workspaceLevel, reads, (*Gateway).subscribe},
	opPlainCall:    {iam.CapAgent, flowLevel, acts, (*Gateway).send},
	opAgentsList:   {iam.CapAgentsRead, workspaceLevel, reads, (*Gateway).listAgents},
	opAgentsGet:    {iam.CapAgentsRead, workspaceLevel, reads, (*Gateway).getAgent},
	opTasksList:    {iam.CapTasksRead, workspaceLevel, reads, (*Gateway).listTasks},
	opTasksGet:     {iam.CapTasksRead, workspaceLevel, reads, (*Gateway).getTask},
	opTasksCancel:  {iam.CapTasksRead, workspaceLevel, acts, (*Gateway).cancelTask},

	opCardsList:       {iam.CapTrustRead, systemLevel, reads, (*Gateway).listCards},
	opMeshGet:         {iam.CapTrustRead, systemLevel, reads, (*Gateway).describeMesh},
	opCapabilities:    {anyUser, workspaceLevel, reads, (*Gateway).listCapabilities},
	opRevocationsList: {iam.CapTrustRead, systemLevel, reads, (*Gateway).listRevocations},
	opRefusalsList:    {iam.CapTrustRead, systemLevel, reads, (*Gateway).listRefusals},
	opMetricsRead:     {iam.CapMetricsRead, systemLevel, reads, (*Gateway).readMetrics},
	opAuditList:       {iam.CapAuditRead, systemLevel, reads, (*Gateway).searchAudit},
	opRevoke:          managed(iam.CapTrustAdmin, revokes),
	opLift:            managed(iam.CapTrustAdmin, revokes),
	opLogout:          managed(anyUser, revokes),
	opChangePassword:  managed(anyUser, manages),

	"whoami":                 {anyUser, systemLevel, reads, (*Gateway).whoami},
	"get-signing-key-public": managed(anyUser, reads),
	"rotate-signing-key":     managed(iam.CapIAMAdmin, manages),
	"explain":                managed(iam.CapIAMAdmin, reads),
	opCreateUser:             managed(iam.CapUsersWrite, manages),
	"list-users":             managed(iam.CapUsersRead, reads),
	"get-user":               managed(iam.CapUsersRead, reads),
	"update-user":            managed(iam.CapUsersWrite, manages),
	"disable-user":           managed(iam.CapUsersWrite, revokes),
	"enable-user":            managed(iam.CapUsersWrite, manages),
	"delete-user":            managed(iam.CapUsersWrite, revokes),
	"reset-password":         managed(iam.CapUsersAdmin, revokes),
	"create-api-key":         managed(iam.CapKeysAdmin, manages),
	"list-api-keys":          managed(iam.CapKeysAdmin, reads),
	"revoke-api-key":         managed(iam.CapKeysAdmin, revokes),
	"create-workspace":       managed(iam.CapWorkspacesAdmin, manages),
	"list-workspaces":        managed(iam.CapWorkspacesAdmin, reads),
	"get-workspace":          managed(iam.CapWorkspacesAdmin, reads),
	"update-workspace":       managed(iam.CapWorkspacesAdmin, manages),
	"disable-workspace":      managed(iam.CapWorkspacesAdmin, revokes),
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
)

// takes lists the fields that each management operation acts on. Only those
// reach a check or the audit trail: a field that the regime ignores must not
// satisfy a policy, or stand in for the real target.
var takes = map[operationKey]fieldSet{
	opRevoke:            entryFields,
	opLift:              entryFields,
	opCreateUser:        workspaceField | userRecord,
	"list-users":        workspaceField,
	"get-user":          workspaceField | userField,
	"update-user":       workspaceField | userField | userRecord,
	"disable-user":      workspaceField | userField,
	"enable-user":       workspaceField | userField,
	"delete-user":       workspaceField | userField,
	"reset-password":    workspaceField | userField,
	"create-api-key":    workspaceField | userField | keyRecord,
	"list-api-keys":     workspaceField | userField,
	"revoke-api-key":    workspaceField | keyField,
	"create-workspace":  workspaceField | workspaceRecord,
	"get-workspace":     workspaceField | workspaceRecord,
	"update-workspace":  workspaceField | workspaceRecord,
	"disable-workspace": workspaceField | workspaceRecord,
}
