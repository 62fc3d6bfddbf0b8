package soak_test

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

// edit puts a statement at the top of a method of the product, in a copy that
// only the mutants' build sees. In the statement, $0 is the receiver, and $1 and on the parameters.
type edit struct{ dir, receiver, method, statement string }

// mutation is an edit that takes effect where SOAK_MUTANT is its name, so that one build serves all.
type mutation struct {
	name string
	edit edit
	// fault, if set, is needed for the missing check to matter.
	fault string
	want  history.Property
	// detail is in the finding.
	detail string
}

var mutations = []mutation{
	{name: "signature", want: history.Forgery, detail: "(wrong signature)", edit: edit{"identity", "check", "signature", "return nil"}},
	{name: "binding", want: history.Forgery, detail: "(changed body)", edit: edit{"identity", "check", "sameMessage", "return nil"}},
	{name: "replay", want: history.Replay, detail: "served two copies", edit: edit{"identity", "replayMemory", "add", "return nil"}},
	{name: "revocation", want: history.Revocation, edit: edit{"registry", "Registry", "UserRevoked", "return false"}},
	{name: "order", want: history.StreamOrder, detail: "belongs", fault: "disconnect both workers", edit: edit{"internal/caller", "order", "add", "$1.Seq = $0.next"}},
	{name: "reply", want: history.Forgery, detail: "forged reply", edit: edit{"identity", "Verifier", "VerifyReply",
		"$2.Properties = $2.Properties.With(propReplyMAC, $1.mac($2.Properties.Get(propReplySeq), $2.Body))"}},
	{name: "acknowledgement", want: history.SecondRun, detail: "acknowledged in time", edit: edit{"internal/caller", "Exchange", "watch",
		"if $2.Sub($0.lastSent) > firstRepeat { $0.send($1, $0.call.Request, $0.call.Instance) }"}},
	{name: "takeover", want: history.EndState, detail: "is still", fault: "kill a gateway", edit: edit{"internal/taskrun", "Runner", "adoptOrphans", "return nil"}},
}

func TestTheCheckerNoticesAMissingCheck(t *testing.T) {
	pattern := brokertest.Must(regexp.Compile(*mutants))
	var chosen []mutation
	for _, m := range mutations {
		m.apply(t, sources{}) // Even one that is not run must still apply.
		if pattern.MatchString(m.name) {
			chosen = append(chosen, m)
		}
	}
	if len(chosen) == 0 {
		t.Fatalf("no mutation matches %q", pattern)
	}
	program := buildReplica(t, chosen)
	for _, m := range chosen {
		t.Run(m.name, func(t *testing.T) {
			t.Setenv("SOAK_MUTANT", m.name)
			s := startSoak(t, program, "")
			faults := slices.DeleteFunc(s.faults(rand.New(rand.NewPCG(*seed, 0))), func(f fault) bool { return f.name != m.fault })
			s.Until("the checker finds that "+string(m.want), func() bool {
				for _, f := range faults {
					s.suffer(f, time.Second/2)
				}
				events := s.events
				if m.want == history.EndState { // Under load, some task is always running.
					events = s.finish
				}
				findings := history.Check(events(), s.terms)
				at := slices.IndexFunc(findings, func(f history.Finding) bool { return f.Property == m.want && strings.Contains(f.Detail, m.detail) })
				if at >= 0 {
					t.Log(findings[at])
				}
				return at >= 0
			})
		})
	}
}

// buildReplica builds the program that runs each component.
func buildReplica(t *testing.T, mutations []mutation) string {
	t.Helper()
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	edited := sources{}
	for _, m := range mutations {
		m.apply(t, edited)
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for path, source := range edited {
		overlay.Replace[path] = write(strconv.Itoa(len(overlay.Replace))+".go", source)
	}
	program := filepath.Join(dir, "replica")
	build := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", program,
		"-overlay", write("overlay.json", brokertest.Must(json.Marshal(overlay))), "./internal/replica")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the replica: %v\n%s", err, output)
	}
	return program
}

// sources has the texts that stand in for files, by their paths.
type sources map[string][]byte

func (m mutation) apply(t *testing.T, edited sources) {
	t.Helper()
	dir := brokertest.Must(filepath.Abs(filepath.Join("../..", m.edit.dir)))
	for _, path := range brokertest.Must(filepath.Glob(filepath.Join(dir, "*.go"))) {
		source, positions := edited[path], token.NewFileSet()
		if source == nil {
			source = brokertest.Must(os.ReadFile(path))
		}
		file := brokertest.Must(parser.ParseFile(positions, path, source, parser.SkipObjectResolution))
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok && m.edit.names(f) {
				at := positions.Position(f.Body.Lbrace).Offset + 1
				edited[path] = slices.Concat(source[:at], fmt.Appendf(nil, "if soakMutant == %q { %s };", m.name, m.edit.statementFor(f)), source[at:])
				edited[filepath.Join(dir, "soakmutant.go")] = fmt.Appendf(nil, `package %s; import "os"; var soakMutant = os.Getenv("SOAK_MUTANT")`, file.Name)
				return
			}
		}
	}
	t.Fatalf("%s has no method %s of *%s any more: name the one that now makes that check", m.edit.dir, m.edit.method, m.edit.receiver)
}

func (e edit) names(f *ast.FuncDecl) bool {
	if f.Name.Name != e.method || f.Recv == nil {
		return false
	}
	pointer, ok := f.Recv.List[0].Type.(*ast.StarExpr)
	if !ok {
		return false
	}
	name, ok := pointer.X.(*ast.Ident)
	return ok && name.Name == e.receiver
}

func (e edit) statementFor(f *ast.FuncDecl) string {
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
