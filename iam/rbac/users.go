package rbac

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

const (
	generalKey  = "users"
	specificKey = "gateway_specific_identities"
)

type entry struct {
	Description string   `yaml:"description"`
	Roles       []string `yaml:"roles"`
	IdP         string   `yaml:"idp"` //nolint:revive // Identity provider is spelled IdP.
	// Sub makes the entry's key a mere label. It is for an id that holds an @, or
	// that two identity providers share.
	Sub string `yaml:"sub"`
}

// holder is whom an entry is for. It has an email or a sub. An empty gateway
// means every one, and an empty idp, which only an email can have, any.
type holder struct{ gateway, idp, email, sub string }

type assignment struct {
	section, key string
	roles        []string
}

type users struct {
	root        yamlconf.Node
	assignments map[holder]assignment
}

func readUsers(file, text, home string, defined roles) (users, error) {
	var doc struct {
		General  map[string]entry `yaml:"users"`
		Specific map[string]entry `yaml:"gateway_specific_identities"`
	}
	root, err := readFile(file, text, generalKey, &doc)
	if err != nil {
		return users{}, err
	}
	u := users{root, map[holder]assignment{}}
	return u, cmp.Or(u.add(generalKey, doc.General, home, defined), u.add(specificKey, doc.Specific, home, defined))
}

func (u users) add(section string, entries map[string]entry, home string, defined roles) error {
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		e := entries[key]
		h, err := e.holder(section, key, home)
		if err != nil {
			return u.root.At(section, key).Errorf("%+.80q %w", key, err)
		}
		if other, taken := u.assignments[h]; taken {
			return u.root.At(section, key).Errorf("%.80q is the same user as %.80q on line %d: join the two entries", key, other.key, u.line(other))
		}
		if i, err := defined.check(e.Roles); err != nil {
			return item(u.root.At(section, key, "roles"), i).Errorf("%w", err)
		}
		u.assignments[h] = assignment{section, key, e.Roles}
	}
	return nil
}

func (e entry) holder(section, key, home string) (holder, error) {
	h, id := holder{idp: e.IdP}, key
	if section == specificKey {
		var joined bool
		if h.gateway, id, joined = strings.Cut(key, ":"); !joined || !plain(h.gateway) {
			return h, errors.New(`must be a gateway's id, a colon and a user, as in "web:audit@example.org"`)
		}
	}
	switch {
	case !plain(id):
		return h, errors.New(notPlain)
	case id == "*" || strings.HasPrefix(id, "*@"):
		return h, errors.New("is a pattern, and an entry names one user: use default_roles or idp_claims_config for many")
	case e.Sub == "" && strings.Contains(id, "@"):
		h.email = authoriser.LowerEmail(id)
	default:
		h.sub, h.idp = cmp.Or(e.Sub, id), cmp.Or(e.IdP, home)
	}
	return h, nil
}

func (u users) line(a assignment) int { return u.root.At(a.section, a.key).Line() }

// at returns a user's entries for one gateway, or the general ones for "".
func (u users) at(gateway string, user identity.Claims) (found []assignment) {
	holders := []holder{{gateway: gateway, idp: user.IdP, sub: user.Subject}}
	if email := authoriser.LowerEmail(user.Email); email != "" {
		holders = append(holders, holder{gateway: gateway, email: email}, holder{gateway: gateway, idp: user.IdP, email: email})
	}
	for _, h := range slices.Compact(holders) {
		if a, ok := u.assignments[h]; ok {
			found = append(found, a)
		}
	}
	return found
}
