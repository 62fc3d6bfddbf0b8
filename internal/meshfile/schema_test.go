package meshfile

import (
	"encoding/json"
	"flag"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/jsonschema-go/jsonschema"
	"go.yaml.in/yaml/v4"

	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	schemaPath       = "../../docs/trustmesh.schema.json"
	descriptionsPath = "testdata/keys.txt"
)

var updateSchema = flag.Bool("update", false, "write "+schemaPath)

// object is a piece of JSON Schema.
type object = map[string]any

var choices = map[string][]string{
	"components.type":            {string(trustcard.Gateway), string(trustcard.Agent), string(trustcard.IAM), string(trustcard.Hub), string(trustcard.Node)},
	"components.builtin":         {Echo, WhoAmI, Relay},
	"trustcard.keys":             {PersistentKeys, EphemeralKeys},
	"trustcard.card_time_unit":   {"s", "ms"},
	"agent.delivery":             {AtLeastOnce, AtMostOnce},
	"iam.bootstrap":              {BootstrapByToken, BootstrapFirstCaller},
	"authorization_service.type": {string(authz.Local), string(authz.RBAC), string(authz.Cedar), string(authz.Custom), string(authz.DenyAll), string(authz.None)},
}

// schemaWriter takes each key's description once, so that those left over are stale.
type schemaWriter struct {
	t            *testing.T
	descriptions map[string]string
}

func (w schemaWriter) key(path string, t reflect.Type) object {
	if t == reflect.TypeFor[yamlconf.Node]() { // Package authz reads this one.
		block, _ := reflect.TypeFor[authz.Config]().FieldByName("block")
		t = block.Type
	}
	s := w.value(path, t)
	if s["description"] = w.descriptions[path]; w.descriptions[path] == "" {
		w.t.Errorf("add the line %q to internal/meshfile/%s", path+": What it means.", descriptionsPath)
	}
	delete(w.descriptions, path)
	return s
}

func (w schemaWriter) value(path string, t reflect.Type) object {
	orVariable := func(s object) object { return object{"anyOf": []object{s, {"$ref": "#/$defs/variable"}}} }
	switch kind := t.Kind(); {
	case path == "components":
		return object{"type": "array", "minItems": 1, "items": w.component()}
	case path == "version":
		return object{"const": formatVersion}
	case choices[path] != nil:
		return orVariable(object{"enum": choices[path]})
	case kind == reflect.Struct:
		return w.block(path+".", t)
	case kind == reflect.Slice:
		return object{"type": "array", "items": w.value("", t.Elem())}
	case kind == reflect.Map:
		return object{"type": "object", "additionalProperties": w.value("", t.Elem())}
	case kind == reflect.Bool:
		return orVariable(object{"type": "boolean"})
	case kind == reflect.Int:
		return orVariable(object{"type": "integer", "minimum": 0})
	case kind != reflect.String:
		w.t.Errorf("teach schemaWriter.value the type %s of %s", t, path)
	}
	return object{"type": []string{"string", "number", "boolean"}} // Any scalar is read as its text.
}

// block points to the top level for the settings that a component may override.
func (w schemaWriter) block(prefix string, t reflect.Type) object {
	properties := object{}
	for _, field := range reflect.VisibleFields(t) {
		switch key := field.Tag.Get("yaml"); {
		case key == "":
		case prefix == "components." && slices.Contains(yamlconf.Keys[Settings](), key):
			properties[key] = object{"$ref": "#/properties/" + key}
		default:
			properties[key] = w.key(prefix+key, field.Type)
		}
	}
	return object{"type": []string{"object", "null"}, "properties": properties, "additionalProperties": false}
}

func (w schemaWriter) component() object {
	s := w.block("components.", reflect.TypeFor[Component]())
	var rules []object
	for _, typ := range choices["components.type"] {
		c, barred := Component{Type: trustcard.Type(typ)}, object{}
		for _, own := range ownKeys {
			for _, key := range own.keys {
				if own.typ != c.Type && !c.mayHave(key) {
					barred[key] = false
				}
			}
		}
		rules = append(rules, object{"if": object{"properties": object{"type": object{"const": typ}}}, "then": object{"properties": barred}})
	}
	s["type"], s["required"], s["allOf"] = "object", []string{"type", "id"}, rules
	return s
}

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTheSchemaIsThatOfTheTypes(t *testing.T) {
	w := schemaWriter{t, map[string]string{}}
	for line := range strings.Lines(readText(t, descriptionsPath)) {
		path, description, _ := strings.Cut(strings.TrimSpace(line), ": ")
		w.descriptions[path] = description
	}
	s := w.block("", reflect.TypeFor[document]())
	maps.Copy(s, object{
		"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "A trustmesh mesh file",
		"type": "object", "required": []string{"version", "namespace", "components"},
		"$defs": object{"variable": object{"type": "string", "pattern": `\$\{`}},
	})
	for path := range w.descriptions {
		t.Errorf("%q is no key: remove it from internal/meshfile/%s", path, descriptionsPath)
	}
	text, err := json.MarshalIndent(s, "", "  ")
	if text = append(text, '\n'); err == nil && *updateSchema {
		err = os.WriteFile(schemaPath, text, 0o644)
	}
	if err != nil || readText(t, schemaPath) != string(text) {
		t.Errorf("the schema is out of date (%v): run `go test ./internal/meshfile -run Schema -update`", err)
	}
}

func validate(t *testing.T, text string) error {
	t.Helper()
	var schema jsonschema.Schema
	if err := json.Unmarshal([]byte(readText(t, schemaPath)), &schema); err != nil {
		t.Fatal(err)
	}
	resolved, err := schema.Resolve(nil)
	if err != nil {
		t.Fatal(err)
	}
	var file any
	if err := yaml.Unmarshal([]byte(text), &file); err != nil {
		t.Fatal(err)
	}
	return resolved.Validate(file)
}

func TestEveryMeshFileInTheRepositoryFitsTheSchema(t *testing.T) {
	fenced, isMesh, found := regexp.MustCompile("(?ms)^```yaml\n(.*?)^```"), regexp.MustCompile(`(?m)^namespace:`), 0
	err := filepath.WalkDir("../..", func(path string, entry fs.DirEntry, err error) error {
		var texts []string
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "node_modules", ".trustmesh"}, entry.Name()):
			return fs.SkipDir
		case filepath.Ext(path) == ".yaml":
			texts = []string{readText(t, path)}
		case filepath.Ext(path) == ".md":
			for _, match := range fenced.FindAllStringSubmatch(readText(t, path), -1) {
				texts = append(texts, match[1])
			}
		}
		for _, text := range texts {
			if isMesh.MatchString(text) {
				if found++; validate(t, text) != nil {
					t.Errorf("%s: %v", path, validate(t, text))
				}
			}
		}
		return nil
	})
	if err != nil || found < 5 {
		t.Errorf("found %d mesh files: %v", found, err)
	}
}

func TestTheSchemaAndTheReaderAgree(t *testing.T) {
	const start = "version: 1\nnamespace: acme\ncomponents:\n  - "
	for rest, valid := range map[string]bool{
		`{type: agent, id: a, builtin: echo, agent: {max_concurrent: "${TRUSTMESH_UNSET:-8}"}}`: true,
		`{type: hub, id: a, listen: /ip4/127.0.0.1/tcp/0}`:                                      true,
		`{type: agent, id: a, builtin: echo, agent: {max_concurrent: many}}`:                    false,
		`{type: agent, id: a, builtin: echo, listen: "127.0.0.1:0"}`:                            false,
		`{type: agent, id: a, builtin: parrot}`:                                                 false,
		`{type: gateway, id: a, authorization_service: {type: none, typo: 1}}`:                  false,
		`{type: iam}`: false,
	} {
		node, err := yamlconf.Parse("trustmesh.yaml", start+rest)
		if err == nil {
			err = new(File).read(node)
		}
		if bySchema := validate(t, start+rest); (err == nil) != valid || (bySchema == nil) != valid {
			t.Errorf("%s: the reader says %v, and the schema %v", rest, err, bySchema)
		}
	}
}
