package cedar

import (
	"cmp"
	"fmt"
	"slices"

	cedargo "github.com/cedar-policy/cedar-go"
	"github.com/cedar-policy/cedar-go/types"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/printable"
)

type verdict struct {
	allow   bool
	request types.Request
	types.Diagnostic
}

func (p *policies) decide(user types.Entity, check iam.Check, gateway string) verdict {
	req, entities := request(user, check, gateway)
	decision, diagnostic := cedargo.Authorize(p.set, entities, req)
	brokenForbid := slices.ContainsFunc(diagnostic.Errors, func(e types.DiagnosticError) bool { return p.forbids(e.PolicyID) })
	return verdict{decision == types.Allow && !brokenForbid, req, diagnostic}
}

func (p *policies) forbids(id types.PolicyID) bool { return p.set[id].Effect() == types.Forbid }

// logFaults reports each policy once for each version of the file.
func (p *policies) logFaults(log *zap.Logger, v verdict) {
	for _, e := range v.Errors {
		if _, logged := p.logged.LoadOrStore(e.PolicyID, true); !logged {
			log.Warn("a Cedar policy could not be evaluated: such a forbid denies, and such a permit allows nothing",
				zap.String("policy", p.describe(e.PolicyID)), zap.String("cause", printable.Clip(e.Message, 300)))
		}
	}
}

func (p *policies) describe(id types.PolicyID) string {
	effect, at := "permit", p.set[id].Position()
	if p.forbids(id) {
		effect = "forbid"
	}
	return fmt.Sprintf("%s %q (%s:%d)", effect, id, at.Filename, at.Line)
}

func (p *policies) explain(user identity.Claims, v verdict) []string {
	why := []string{fmt.Sprintf("The request is %s, with the email %q, the roles %q and the groups %q, doing %s on %s.",
		v.request.Principal, user.Email, user.Roles, user.Groups, v.request.Action, v.request.Resource)}
	slices.SortFunc(v.Reasons, func(a, b types.DiagnosticReason) int { return cmp.Compare(a.Position.Offset, b.Position.Offset) })
	slices.SortFunc(v.Errors, func(a, b types.DiagnosticError) int { return cmp.Compare(a.Position.Offset, b.Position.Offset) })
	for _, r := range v.Reasons {
		why = append(why, fmt.Sprintf("The %s matches.", p.describe(r.PolicyID)))
	}
	for _, e := range v.Errors {
		outcome := "allows nothing"
		if p.forbids(e.PolicyID) {
			outcome = "denies"
		}
		why = append(why, fmt.Sprintf("The %s could not be evaluated, so it %s: %s.", p.describe(e.PolicyID), outcome, e.Message))
	}
	if len(v.Reasons) == 0 {
		why = append(why, "No permit matches, and what is not permitted is denied.")
	}
	return why
}
