package rbac

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

type role struct {
	Description string   `yaml:"description"`
	Inherits    []string `yaml:"inherits"`
	Scopes      []string `yaml:"scopes"`
}

// roles has no cycle, and inherits only from its own members.
type roles map[string]role

func readRoles(file, text string) (roles, error) {
	var doc struct {
		Roles map[string]role `yaml:"roles"`
	}
	root, err := readFile(file, text, "roles", &doc)
	if err != nil {
		return nil, err
	}
	all := roles(doc.Roles)
	names := slices.Sorted(maps.Keys(all))
	for _, name := range names {
		if !plain(name) {
			return nil, root.At("roles", name).Errorf("the role name %+.60q %s", name, notPlain)
		}
		for i, scope := range all[name].Scopes {
			if !plain(scope) || strings.ContainsAny(scope, " ,“”‘’") {
				return nil, item(root.At("roles", name, "scopes"), i).Errorf("%+.80q is not a scope: write each as its own item, with no space, comma or curly quote", scope)
			}
		}
		if i, err := all.check(all[name].Inherits); err != nil {
			return nil, item(root.At("roles", name, "inherits"), i).Errorf("%w", err)
		}
	}
	if cycle := all.cycle(names); cycle != nil {
		return nil, root.At("roles", cycle[len(cycle)-2], "inherits").Errorf("roles inherit in a cycle, %.300s: remove one link", strings.Join(cycle, " → "))
	}
	return all, nil
}

// readFile refuses an empty file, which is how one looks just before it is written.
func readFile[T any](file, text, key string, doc *T) (yamlconf.Node, error) {
	root, err := yamlconf.Parse(file, text)
	if err != nil {
		return root, err
	}
	if root.IsNull() {
		return root, root.Errorf("the file is empty: if there are to be no %s, write `%[1]s: {}`", key)
	}
	return root, yamlconf.Decode(root, doc)
}

// item places an error at one item of a list.
func item(list yamlconf.Node, i int) yamlconf.Node {
	var items []yamlconf.Node
	if yamlconf.Decode(list, &items) != nil || i >= len(items) {
		return list
	}
	return items[i]
}

const notPlain = "is empty, or has an invisible character or a space at one end: type it again"

func plain(name string) bool {
	return name != "" && name == strings.TrimSpace(name) && !strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) })
}

// check finds the first name that is not a role.
func (all roles) check(names []string) (int, error) {
	for i, name := range names {
		if _, ok := all[name]; ok {
			continue
		}
		if len(all) == 0 {
			return i, fmt.Errorf("unknown role %.60q: the roles file defines none", name)
		}
		return i, fmt.Errorf("unknown role %.60q: the nearest in the roles file is %q", name, yamlconf.Nearest(name, slices.Sorted(maps.Keys(all))))
	}
	return 0, nil
}

// cycle returns a path that ends where it starts, or nil.
func (all roles) cycle(names []string) []string {
	var path []string
	entered, left := map[string]bool{}, map[string]bool{}
	var visit func(string) bool
	visit = func(name string) bool {
		if left[name] {
			return false
		}
		if path = append(path, name); entered[name] {
			return true
		}
		entered[name] = true
		if slices.ContainsFunc(all[name].Inherits, visit) {
			return true
		}
		path, left[name] = path[:len(path)-1], true
		return false
	}
	if !slices.ContainsFunc(names, visit) {
		return nil
	}
	return path[slices.Index(path, path[len(path)-1]):]
}

// reach returns the given roles and all that they inherit, nearest first, and
// for each the role that inherits it, or "" for one that was given.
func (all roles) reach(given []string) (reached []string, heir map[string]string) {
	heir = map[string]string{}
	add := func(names []string, from string) {
		for _, name := range names {
			if _, seen := heir[name]; !seen {
				reached, heir[name] = append(reached, name), from
			}
		}
	}
	add(given, "")
	for i := 0; i < len(reached); i++ {
		add(all[reached[i]].Inherits, reached[i])
	}
	return reached, heir
}

func (all roles) scopes(given []string) []string {
	var scopes []string
	reached, _ := all.reach(given)
	for _, name := range reached {
		scopes = append(scopes, all[name].Scopes...)
	}
	slices.Sort(scopes)
	return slices.Compact(scopes)
}
