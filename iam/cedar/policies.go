package cedar

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	cedargo "github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

// policies is one version of the file.
type policies struct {
	set    cedargo.PolicyMap
	logged sync.Map // of the ids whose faults have been logged
}

func readPolicies(file, text string) (*policies, error) {
	if line, deep := tooDeep(text); deep {
		return nil, &yamlconf.Error{File: file, Line: line, Err: fmt.Errorf("brackets are nested more than %d deep", maxDepth)}
	}
	list, err := cedargo.NewPolicyListFromBytes(file, []byte(text))
	if err != nil {
		return nil, syntaxError(file, err)
	}
	// This is also how a file looks just before it is written.
	if len(list) == 0 {
		return nil, &yamlconf.Error{File: file, Line: 1, Err: errors.New("the file has no policy: to deny everything, write `forbid (principal, action, resource);`")}
	}
	p := &policies{set: cedargo.PolicyMap{}}
	for i, policy := range list {
		id := types.PolicyID(cmp.Or(string(policy.Annotations()["id"]), "policy"+strconv.Itoa(i)))
		err := checkScope(policy)
		if first, taken := p.set[id]; taken {
			err = fmt.Errorf("the id %.60q is already that of the policy on line %d", id, first.Position().Line)
		}
		if err != nil {
			return nil, &yamlconf.Error{File: file, Line: policy.Position().Line, Err: err}
		}
		p.set[id] = policy
	}
	return p, nil
}

// The library's parser recurses without a limit, and a full stack ends the process.
const maxDepth = 100

var bracketOrSkipped = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|//.*|[()\[\]{}]`)

func tooDeep(text string) (line int, deep bool) {
	at := 0
	for depth := 0; depth <= maxDepth; {
		found := bracketOrSkipped.FindStringIndex(text[at:])
		if found == nil {
			return 0, false
		}
		switch text[at+found[0]] {
		case '(', '[', '{':
			depth++
		case ')', ']', '}':
			depth--
		}
		at += found[1]
	}
	return 1 + strings.Count(text[:at], "\n"), true
}

// The library gives a fault's position only in its text.
var position = regexp.MustCompile(`(?s)<input>:(\d+):\d+:? (.*)`)

func syntaxError(file string, err error) error {
	found := position.FindStringSubmatch(err.Error())
	if found == nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	return fmt.Errorf("%s:%s: this is not valid Cedar: %.300s", file, found[1], found[2])
}

var actions = []iam.Capability{
	iam.CapAgent, iam.CapMCP, iam.CapAgentsRead, iam.CapTasksRead, iam.CapTasksAll, iam.CapKeysSelf, iam.CapKeysAdmin,
	iam.CapUsersRead, iam.CapUsersWrite, iam.CapUsersAdmin, iam.CapWorkspacesAdmin, iam.CapIAMAdmin,
	iam.CapTrustRead, iam.CapTrustAdmin, iam.CapAuditRead, iam.CapMetricsRead,
}

// reference and constraint are parts of Cedar's JSON form of a policy.
type reference struct {
	Type string `json:"type"`
	ID   string `json:"id"`
}

type constraint struct {
	Entity   *reference  `json:"entity"`
	Entities []reference `json:"entities"`
	Is       string      `json:"entity_type"`
	In       *constraint `json:"in"`
}

// checkScope refuses a policy whose head names what no request has. As a forbid
// it would look like a guard and stop nothing. Conditions are not checked.
func checkScope(policy *cedargo.Policy) error {
	var scope struct {
		Principal constraint `json:"principal"`
		Action    constraint `json:"action"`
		Resource  constraint `json:"resource"`
	}
	head := *policy.AST()
	head.Conditions = nil
	text, err := cedargo.NewPolicyFromAST(&head).MarshalJSON()
	if err == nil {
		err = strictjson.Unmarshal(text, &scope)
	}
	return cmp.Or(err,
		scope.Principal.check("principal", userType, roleType, groupType),
		scope.Action.check("action", actionType),
		scope.Resource.check("resource", systemType, workspaceType, flowType))
}

func (c *constraint) check(part string, known ...string) error {
	if c == nil {
		return nil
	}
	if c.Is != "" && !slices.Contains(known, c.Is) {
		return unknownType(part, c.Is, known)
	}
	if c.Entity != nil {
		c.Entities = append(c.Entities, *c.Entity)
	}
	for _, e := range c.Entities {
		switch {
		case !slices.Contains(known, e.Type):
			return unknownType(part, e.Type, known)
		case e.Type == actionType && !slices.Contains(actions, iam.Capability(e.ID)):
			return fmt.Errorf("there is no action %.60q: the actions are %s", e.ID, actions)
		case e.Type == userType && !strings.Contains(e.ID, "#"):
			return fmt.Errorf(`a user is an identity provider, # and a user id, as in User::"local#%.60s"`, e.ID)
		case e.Type == systemType && e.ID != systemID:
			return fmt.Errorf("the one system is System::%q", systemID)
		}
	}
	return c.In.check(part, known...)
}

func unknownType(part, typ string, known []string) error {
	return fmt.Errorf("the %s cannot be of type %.60q: use %s", part, typ, strings.Join(known, " or "))
}
