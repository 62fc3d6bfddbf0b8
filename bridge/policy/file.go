package policy

import (
	"regexp"
	"slices"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

const fileVersion = "v1alpha1"

var versionForm = regexp.MustCompile(`^v[1-9]\d{0,3}((alpha|beta)\d{1,4})?$`)

// decodeFile reads the version first, since a newer file may have keys that we lack.
func decodeFile[T any](root yamlconf.Node, file *T) error {
	var version string
	at := root.At("version")
	if root.Has("version") && yamlconf.Decode(at, &version) == nil && version != fileVersion && versionForm.MatchString(version) {
		return at.Errorf("this file has version %s, and this trustmesh reads up to %s: upgrade trustmesh, or write `version: %[2]s`", version, fileVersion)
	}
	if err := yamlconf.Decode(root, file); err != nil {
		return err
	}
	if version != fileVersion {
		return at.Errorf("the file needs `version: %s`, and has %.40q", fileVersion, version)
	}
	return nil
}

// parseEach parses a list of strings, placing an error at its item.
func parseEach[T any](items []yamlconf.Node, parse func(string) (T, error)) ([]T, error) {
	parsed := make([]T, len(items))
	for i, item := range items {
		var text string
		if yamlconf.Decode(item, new([]yamlconf.Node)) == nil || yamlconf.Decode(item, new(map[string]yamlconf.Node)) == nil {
			return nil, item.Errorf("this item must be one string: put it in quotes")
		}
		err := yamlconf.Decode(item, &text)
		if err != nil {
			return nil, err
		}
		if parsed[i], err = parse(text); err != nil {
			return nil, item.Errorf("%w", err)
		}
	}
	return parsed, nil
}

// parseDatalog screens a list of Datalog; admit refuses what has no place in it.
func parseDatalog(items []yamlconf.Node, admit func(logic.Statement) error) ([]logic.Statement, error) {
	if len(items) > maxStatements {
		return nil, items[maxStatements].Errorf("a list may hold %d items of Datalog", maxStatements)
	}
	lists, err := parseEach(items, func(text string) ([]logic.Statement, error) {
		statements, err := logic.Parse(text)
		for _, s := range statements {
			if err == nil {
				err = vocabulary.Vet(s)
			}
			if err == nil {
				err = admit(s)
			}
		}
		return statements, err
	})
	return slices.Concat(lists...), err
}

// decodeMapping says what the node is when it has the wrong shape.
func decodeMapping[T any](n yamlconf.Node, what string, out *T) error {
	if yamlconf.Decode(n, new(map[string]yamlconf.Node)) != nil {
		return n.Errorf("%s must hold keys and values, as in {key: value}", what)
	}
	return yamlconf.Decode(n, out)
}
