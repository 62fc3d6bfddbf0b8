package yamlconf

import (
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Decode fills the fields of out that have a `yaml` tag, and those of embedded
// structs. What the node leaves out or sets to null keeps its value, so defaults
// go in first.
func Decode[T any](n Node, out *T) error { return n.decode("the file", reflect.ValueOf(out).Elem()) }

func (n Node) decode(name string, out reflect.Value) error {
	if out.Type() == reflect.TypeFor[Node]() {
		out.Set(reflect.ValueOf(n))
		return nil
	}
	switch want := out.Kind(); {
	case n.kind == null:
		return nil
	case want == reflect.Struct && n.kind == mapping:
		return n.decodeStruct(out)
	case want == reflect.Map && n.kind == mapping:
		return n.decodeMap(out)
	case want == reflect.Struct, want == reflect.Map:
		return n.Errorf("%s must hold keys and values, as in {key: value}", name)
	case want == reflect.Slice && n.kind == list:
		return n.decodeList(name, out)
	case want == reflect.Slice:
		return n.Errorf("%s must be a list, as in [a, b]", name)
	case n.kind != scalar:
		return n.Errorf("%s must be a single value", name)
	}
	return n.decodeScalar(name, out)
}

func (n Node) decodeList(name string, out reflect.Value) error {
	items := reflect.MakeSlice(out.Type(), len(n.items), len(n.items))
	for i, item := range n.items {
		if item.kind == null {
			return item.Errorf("%s has an empty item", name)
		}
		if err := item.decode("an item of "+name, items.Index(i)); err != nil {
			return err
		}
	}
	out.Set(items)
	return nil
}

func (n Node) decodeMap(out reflect.Value) error {
	entries := reflect.MakeMap(out.Type())
	for _, p := range n.pairs {
		value := reflect.New(out.Type().Elem()).Elem()
		if err := p.value.decode(p.key, value); err != nil {
			return err
		}
		entries.SetMapIndex(reflect.ValueOf(p.key), value)
	}
	out.Set(entries)
	return nil
}

func fieldsOf(t reflect.Type) map[string]reflect.StructField {
	fields := map[string]reflect.StructField{}
	for _, f := range reflect.VisibleFields(t) {
		if key := f.Tag.Get("yaml"); key != "" {
			fields[key] = f
		}
	}
	return fields
}

// Keys returns the keys that [Decode] knows in a struct.
func Keys[T any]() []string { return slices.Sorted(maps.Keys(fieldsOf(reflect.TypeFor[T]()))) }

func (n Node) decodeStruct(out reflect.Value) error {
	fields := fieldsOf(out.Type())
	for _, p := range n.pairs {
		p.value.line = max(p.value.line, p.line)
		field, ok := fields[p.key]
		if !ok {
			return Node{file: n.file, line: p.line}.Errorf("unknown key %.60q: %s", p.key, suggest(p.key, fields))
		}
		if err := p.value.decode(p.key, out.FieldByIndex(field.Index)); err != nil {
			return err
		}
	}
	return nil
}

func suggest(key string, fields map[string]reflect.StructField) string {
	names := slices.Sorted(maps.Keys(fields))
	var homes []string
	for _, block := range names {
		if t := fields[block].Type; t.Kind() == reflect.Struct {
			if _, ok := fieldsOf(t)[key]; ok {
				homes = append(homes, strconv.Quote(block))
			}
		}
	}
	if len(homes) > 0 {
		return "it belongs under " + strings.Join(homes, " or ")
	}
	return "the nearest valid one is " + strconv.Quote(Nearest(key, names))
}

// Nearest returns the name that takes the fewest edits to reach.
func Nearest(typed string, names []string) string {
	typed = strings.ToLower(typed[:min(len(typed), 100)])
	best, fewest := "", -1
	for _, name := range names {
		if edits := levenshtein.ComputeDistance(typed, strings.ToLower(name)); fewest < 0 || edits < fewest {
			best, fewest = name, edits
		}
	}
	return best
}

// decodeScalar never quotes the value, which may be a secret.
func (n Node) decodeScalar(name string, out reflect.Value) error {
	text, err := n.expand()
	if err != nil {
		return err
	}
	switch word := strings.ToLower(strings.TrimSpace(text)); out.Kind() {
	case reflect.Bool:
		if word != "true" && word != "false" {
			return n.Errorf("%s must be true or false", name)
		}
		out.SetBool(word == "true")
	case reflect.Int:
		number, err := strconv.ParseUint(word, 10, 31)
		if err != nil {
			return n.Errorf("%s must be a whole number from 0 to %d, with no unit", name, 1<<31-1)
		}
		out.SetInt(int64(number))
	default:
		out.SetString(text)
	}
	return nil
}

var (
	reference = regexp.MustCompile(`\$?\$\{[^}]*\}?`)
	variable  = regexp.MustCompile(`(?s)^\$\{([A-Za-z_][A-Za-z0-9_]*)(:-(.*))?\}$`)
)

// expand works on a parsed value, so a variable can never add structure. What
// it puts in is not read again.
func (n Node) expand() (text string, err error) {
	text = reference.ReplaceAllStringFunc(n.text, func(found string) string {
		if strings.HasPrefix(found, "$$") {
			return found[1:]
		}
		match := variable.FindStringSubmatch(found)
		if match == nil || strings.Contains(match[3], "${") {
			err = n.Errorf("write a variable as ${NAME} or ${NAME:-default}, and a plain ${ as $${")
			return ""
		}
		value, set := os.LookupEnv(match[1])
		switch hasDefault := match[2] != ""; {
		case value == "" && hasDefault:
			return match[3]
		case !set:
			err = n.Errorf("the variable %s is not set%s: export it, or write ${%[1]s:-default}", match[1], similarVariable(match[1]))
		}
		return value
	})
	return text, err
}

func similarVariable(name string) string {
	var names []string
	for _, entry := range os.Environ() {
		set, _, _ := strings.Cut(entry, "=")
		names = append(names, set)
	}
	if nearest := Nearest(name, names); levenshtein.ComputeDistance(strings.ToLower(name), strings.ToLower(nearest)) <= min(2, len(name)/3) {
		return " (" + nearest + " is)"
	}
	return ""
}
