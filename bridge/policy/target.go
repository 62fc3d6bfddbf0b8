package policy

import (
	"fmt"
	"slices"
	"strings"
)

// target is something that is true of a node, such as group:data-nodes.
type target struct{ kind, value string }

// Each kind of target is also the name of the fact that it is read from.
var targetKinds = []string{factGroup, factUser, factEmail, factRole, factNode}

func parseTarget(text string) (target, error) {
	kind, value, _ := strings.Cut(text, ":")
	switch {
	case strings.Contains(text, "*"):
		return target{}, fmt.Errorf("the target %.80q has a *, and targets are exact: to allow every node, list no target", text)
	case !slices.Contains(targetKinds, kind) || value == "" || value != strings.TrimSpace(value):
		return target{}, fmt.Errorf("the target %.80q is not kind:value with a kind of group, user, email, role or node; addresses and IP ranges are not targets", text)
	}
	return target{kind, value}, nil
}

func (t target) matches(other target) bool {
	return t == other || t.kind == factEmail && other.kind == factEmail && sameEmail(t.value, other.value)
}

func (t target) String() string { return t.kind + ":" + t.value }

// sameEmail ignores case, but does not take a look-alike such as the Kelvin
// sign for the ASCII letter that it folds to: that one is longer.
func sameEmail(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }
