// Package mutant switches checks of the product off, to show that a test notices.
// The edits exist only in a build that is given the file from [Overlay], and each
// takes effect only where [Variable] names it, so one build serves them all.
package mutant

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// Variable is the environment variable that names the edit to take effect.
const Variable = "MUTANT"

// Edit puts a statement at the top of a method.
type Edit struct{ dir, receiver, method, statement string }

// Prepend returns an edit of a method in a folder of the module. In the statement,
// $0 is the receiver, and $1 and on are the parameters.
func Prepend(dir, receiver, method, statement string) Edit {
	return Edit{dir, receiver, method, statement}
}

// Overlay applies edits, by their names, to copies of the sources, and returns a
// file for the go command's -overlay. It fails the test if a method is gone.
func Overlay(tb testing.TB, edits map[string]Edit) string {
	tb.Helper()
	root, edited := moduleRoot(tb), sources{}
	for _, name := range slices.Sorted(maps.Keys(edits)) {
		if e := edits[name]; !edited.apply(filepath.Join(root, e.dir), name, e) {
			tb.Fatalf("%s has no method %s of %s any more: name the one that now makes that check", e.dir, e.method, e.receiver)
		}
	}
	dir := tb.TempDir()
	write := func(name string, content []byte) string {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			tb.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for path, source := range edited {
		overlay.Replace[path] = write(strconv.Itoa(len(overlay.Replace))+".go", source)
	}
	return write("overlay.json", brokertest.Must(json.Marshal(overlay)))
}

func moduleRoot(tb testing.TB) string {
	tb.Helper()
	for dir := brokertest.Must(os.Getwd()); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	tb.Fatal("the test does not run inside a module")
	return ""
}

// sources has the texts that stand in for files, by their paths.
type sources map[string][]byte

func (s sources) apply(dir, name string, e Edit) (found bool) {
	for _, path := range brokertest.Must(filepath.Glob(filepath.Join(dir, "*.go"))) {
		source, positions := s[path], token.NewFileSet()
		if source == nil {
			source = brokertest.Must(os.ReadFile(filepath.Clean(path)))
		}
		file := brokertest.Must(parser.ParseFile(positions, path, source, parser.SkipObjectResolution))
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok && e.names(f) {
				at := positions.Position(f.Body.Lbrace).Offset + 1
				guarded := fmt.Appendf(nil, "if activeMutant == %q { %s };", name, e.statementFor(f))
				s[path] = slices.Concat(source[:at], guarded, source[at:])
				s[filepath.Join(dir, "activemutant.go")] = fmt.Appendf(nil,
					`package %s; import "os"; var activeMutant = os.Getenv(%q)`, file.Name, Variable)
				return true
			}
		}
	}
	return false
}

func (e Edit) names(f *ast.FuncDecl) bool {
	if f.Name.Name != e.method || f.Recv == nil {
		return false
	}
	receiver := f.Recv.List[0].Type
	if pointer, ok := receiver.(*ast.StarExpr); ok {
		receiver = pointer.X
	}
	name, ok := receiver.(*ast.Ident)
	return ok && name.Name == e.receiver
}

func (e Edit) statementFor(f *ast.FuncDecl) string {
	statement := strings.ReplaceAll(e.statement, "$0", f.Recv.List[0].Names[0].Name)
	n := 0
	for _, group := range f.Type.Params.List {
		for _, name := range group.Names {
			n++
			statement = strings.ReplaceAll(statement, "$"+strconv.Itoa(n), name.Name)
		}
	}
	return statement
}
