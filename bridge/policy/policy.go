package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

// Policy is a hub's policy file. It never changes once loaded. The zero value
// has no roles, so its tokens reach only the catalog.
type Policy struct {
	roles    map[string]role
	bindings []binding
	// restrictsProviders is set once any role lists provided_services.
	restrictsProviders bool
}

type role struct {
	targets            []target
	services, provides []pattern
	custom             []logic.Statement
}

type binding struct {
	Group  string `yaml:"group"`
	User   string `yaml:"user"`
	Email  string `yaml:"email"`
	Issuer string `yaml:"issuer"`
	Role   string `yaml:"role"`
	at     yamlconf.Node
}

// Load reads a policy file. An error names the file and the line.
func Load(path string) (*Policy, error) { return decodePolicy(yamlconf.Read(path)) }

// Parse reads the text of a policy file; name stands for it in errors.
func Parse(name, text string) (*Policy, error) { return decodePolicy(yamlconf.Parse(name, text)) }

func decodePolicy(root yamlconf.Node, err error) (*Policy, error) {
	if err != nil {
		return nil, err
	}
	var file struct {
		Version  string                   `yaml:"version"`
		Roles    map[string]yamlconf.Node `yaml:"roles"`
		Bindings []yamlconf.Node          `yaml:"bindings"`
	}
	if err := decodeFile(root, &file); err != nil {
		return nil, err
	}
	p := &Policy{roles: map[string]role{}}
	names := slices.Sorted(maps.Keys(file.Roles))
	for _, name := range names {
		if p.roles[name], err = decodeRole(file.Roles[name]); err != nil {
			return nil, err
		}
		p.restrictsProviders = p.restrictsProviders || file.Roles[name].Has("provided_services")
	}
	for _, item := range file.Bindings {
		b, err := decodeBinding(item, names)
		if err != nil {
			return nil, err
		}
		p.bindings = append(p.bindings, b)
	}
	return p, nil
}

func decodeRole(n yamlconf.Node) (r role, err error) {
	var file struct {
		Targets  []yamlconf.Node `yaml:"allowed_targets"`
		Services []yamlconf.Node `yaml:"allowed_services"`
		Provides []yamlconf.Node `yaml:"provided_services"`
		Custom   []yamlconf.Node `yaml:"custom_datalog"`
	}
	if err := decodeMapping(n, "a role", &file); err != nil {
		return r, err
	}
	if r.targets, err = parseEach(file.Targets, parseTarget); err != nil {
		return r, err
	}
	if r.services, err = parseEach(file.Services, parsePattern); err != nil {
		return r, err
	}
	if r.provides, err = parseEach(file.Provides, parsePattern); err != nil {
		return r, err
	}
	r.custom, err = parseDatalog(file.Custom, admitCustom)
	return r, err
}

// admitCustom keeps a role from stating who the holder is, and from granting
// what a hop's narrowing could not take away again.
func admitCustom(s logic.Statement) error {
	if s.Kind == logic.Allow || s.Kind == logic.Deny {
		return errors.New("a token cannot carry a policy: write `check if`, or move this to a node's attenuation")
	}
	if _, reserved := vocabulary[s.Head.Name]; reserved {
		return fmt.Errorf("only the hub or a node may state %s: use bindings, allowed_services or allowed_targets, or another name", s.Head.Name)
	}
	return nil
}

func decodeBinding(n yamlconf.Node, roles []string) (binding, error) {
	b := binding{at: n}
	if err := decodeMapping(n, "a binding", &b); err != nil {
		return b, err
	}
	_, defined := slices.BinarySearch(roles, b.Role)
	switch {
	case len(slices.DeleteFunc([]string{b.Group, b.User, b.Email}, func(s string) bool { return s == "" })) != 1:
		return b, n.Errorf("a binding needs exactly one of group, user and email")
	case n.Has("issuer") && b.Issuer == "":
		return b, n.Errorf("the binding's issuer is empty: name one, or remove the key")
	case len(roles) == 0:
		return b, n.Errorf("the role %.60q is not defined: add it under roles", b.Role)
	case !defined:
		return b, n.At("role").Errorf("the role %.60q is not defined: the nearest one is %q", b.Role, yamlconf.Nearest(b.Role, roles))
	}
	return b, nil
}

// CheckIssuers refuses a binding that names no issuer when a hub trusts several,
// since a name at one issuer says nothing about the same name at another.
func (p *Policy) CheckIssuers(issuers []string) error {
	for _, b := range p.bindings {
		if len(issuers) > 1 && b.Issuer == "" {
			return b.at.Errorf("the hub trusts several issuers, so this binding needs an issuer: one of %s", strings.Join(issuers, ", "))
		}
	}
	return nil
}

func (b binding) matches(id Identity) bool {
	switch {
	case b.Issuer != "" && !sameIssuer(b.Issuer, id.Issuer):
		return false
	case b.Group != "":
		return slices.Contains(id.Groups, b.Group)
	case b.User != "":
		return b.User == id.Subject
	}
	return sameEmail(b.Email, id.Email)
}

func sameIssuer(a, b string) bool { return strings.TrimSuffix(a, "/") == strings.TrimSuffix(b, "/") }

// rolesOf returns the roles that an identity claims or is bound to, each once.
func (p *Policy) rolesOf(id Identity) []string {
	names := slices.Clone(id.Roles)
	for _, b := range p.bindings {
		if b.matches(id) {
			names = append(names, b.Role)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
