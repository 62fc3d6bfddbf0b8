package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/identity"
)

// The types of service that a node can offer.
const (
	TypeMCP       = "mcp"
	TypeInference = "inference"

	typeSystem = "system"
)

// Service names something that a node offers. The zero value names nothing.
type Service struct{ Type, Name string }

// Catalog returns system://sam.catalog, which needs no grant.
func Catalog() Service { return Service{typeSystem, "sam.catalog"} }

// ParseService reads type://name.
func ParseService(text string) (Service, error) {
	kind, name, found := strings.Cut(text, "://")
	if !found {
		return Service{}, fmt.Errorf("the service %.80q has no type: write type://name, as in mcp://warehouse", text)
	}
	s := Service{kind, name}
	return s, s.Validate()
}

// Validate refuses a type that is not one DNS label, and a name that is not
// DNS labels joined by dots.
func (s Service) Validate() error {
	if !isLabel(s.Type) || !isName(s.Name) {
		return fmt.Errorf("the service %.80q is not type://name in DNS labels: use letters, digits and hyphens, with dots between a name's labels", s)
	}
	return nil
}

func (s Service) String() string { return s.Type + "://" + s.Name }

func isName(name string) bool {
	for label := range strings.SplitSeq(name, ".") {
		if !isLabel(label) {
			return false
		}
	}
	return len(name) <= maxNameBytes
}

func isLabel(label string) bool {
	return label != "" && len(label) <= 63 && label[0] != '-' && label[len(label)-1] != '-' && !strings.ContainsFunc(label, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_'
	})
}

// pattern is a set of services. Its name is exact, "*", "*.suffix" or
// "prefix.*", and its type is "*" only in everything.
type pattern Service

var everything = pattern{"*", "*"}

func parsePattern(text string) (pattern, error) {
	if text == "*" {
		return everything, nil
	}
	kind, name, found := strings.Cut(text, "://")
	rest, suffix := strings.CutPrefix(name, "*.")
	if !suffix {
		rest = strings.TrimSuffix(name, ".*")
	}
	switch {
	case found && isLabel(kind) && (name == "*" || isName(rest)):
		return pattern{kind, name}, nil
	case found && strings.Contains(text, "*"):
		return pattern{}, fmt.Errorf("in %.80q, a * must stand for whole labels at one end of the name, as in mcp://*, mcp://db.* or mcp://*.corp.local", text)
	}
	_, err := ParseService(text)
	return pattern{}, err
}

// contains reports whether all of q is in p. A service is a pattern of one.
func (p pattern) contains(q pattern) bool {
	switch {
	case p == everything:
		return true
	case p.Type != q.Type:
		return false
	case strings.HasPrefix(p.Name, "*"):
		return strings.HasSuffix(q.Name, p.Name[1:])
	case strings.HasSuffix(p.Name, "*"):
		return strings.HasPrefix(q.Name, p.Name[:len(p.Name)-1])
	}
	return p == q
}

func (p pattern) String() string {
	if p == everything {
		return "*"
	}
	return Service(p).String()
}

func anyContains(patterns []pattern, q pattern) bool {
	return slices.ContainsFunc(patterns, func(p pattern) bool { return p.contains(q) })
}

// narrow returns the part of the grants for which type:name:call is among the
// scopes. An overlap that no pattern can express is left out.
func narrow(grants []pattern, scopes []string) (kept []pattern) {
	for _, grant := range grants {
		candidates := []pattern{grant}
		for _, scope := range scopes {
			kind, rest, _ := strings.Cut(scope, ":")
			name, _, _ := strings.Cut(rest, ":")
			for _, kind := range []string{kind, grant.Type, TypeMCP, TypeInference} {
				if p, err := parsePattern(kind + "://" + name); err == nil && grant.contains(p) {
					candidates = append(candidates, p)
				}
			}
		}
		for _, p := range candidates {
			if !anyContains(kept, p) && identity.Covers(scopes, p.Type+":"+p.Name+":call") {
				kept = append(kept, p)
			}
		}
	}
	return kept
}
