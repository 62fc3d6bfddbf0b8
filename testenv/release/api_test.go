package release_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/promised"
)

func TestThePromisedAPIStays(t *testing.T) {
	builder := &newcomer{t: t, env: append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath -buildvcs=false")}
	var public []string
	exports := map[string]string{}
	for line := range strings.Lines(builder.run(checkout, "go", "list", "-export", "-f", "{{.Name}} {{.ImportPath}} {{.Export}}", "./...")) {
		name, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		path, export, _ := strings.Cut(rest, " ")
		if exports[path] = export; name != "main" && export != "" && !strings.Contains(path+"/", "/internal/") {
			public = append(public, path)
		}
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	var have []string
	for _, path := range public {
		scope := must(compiled.Import(path)).Scope()
		for _, name := range scope.Names() {
			if object := scope.Lookup(name); object.Exported() {
				have = append(have, describe(object)...)
			}
		}
	}
	for _, line := range have {
		if strings.Contains(line, "internal/") {
			t.Errorf("a program cannot name a type in: %s", line)
		}
	}
	promised.Check(t, "testdata/promised.txt", have)
}

// describe gives a line to each thing that a program can rely on by itself. An
// interface is one line, because a new method breaks those who implement it.
func describe(object types.Object) []string {
	name := short(object.Pkg()) + "." + object.Name()
	switch o := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", name, spell(o.Type()), o.Val().ExactString())}
	case *types.TypeName:
		return describeType(name, o.Type())
	case *types.Var:
		return []string{name + " var " + spell(o.Type())}
	}
	return []string{name + " " + spell(object.Type())}
}

func describeType(name string, t types.Type) (lines []string) {
	switch under := t.Underlying().(type) {
	case *types.Interface:
		var methods []string
		for method := range under.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(spell(method.Type()), "func"))
		}
		return []string{name + " interface{" + strings.Join(methods, "; ") + "}"}
	case *types.Struct:
		if lines = []string{name + " struct"}; types.Comparable(t) {
			lines = append(lines, name+" comparable")
		}
		for field := range under.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+" field "+spell(field.Type()))
			}
		}
	default:
		lines = []string{name + " type " + spell(under)}
	}
	byValue := types.NewMethodSet(t)
	for selection := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if method, kind := selection.Obj(), " method "; method.Exported() {
			if byValue.Lookup(nil, method.Name()) == nil {
				kind = " pointer method "
			}
			lines = append(lines, name+"."+method.Name()+kind+strings.TrimPrefix(spell(method.Type()), "func"))
		}
	}
	return lines
}

// spell leaves out the names of parameters, which may change.
func spell(t types.Type) string {
	signature, ok := t.(*types.Signature)
	if !ok {
		return types.TypeString(t, short)
	}
	list := func(tuple *types.Tuple, variadic bool) string {
		var all []string
		for v := range tuple.Variables() {
			all = append(all, spell(v.Type()))
		}
		if variadic {
			all[len(all)-1] = "..." + strings.TrimPrefix(all[len(all)-1], "[]")
		}
		return "(" + strings.Join(all, ", ") + ")"
	}
	return "func" + list(signature.Params(), signature.Variadic()) + strings.TrimSuffix(" "+list(signature.Results(), false), " ()")
}

func short(pkg *types.Package) string { return strings.TrimPrefix(pkg.Path(), module+"/") }
