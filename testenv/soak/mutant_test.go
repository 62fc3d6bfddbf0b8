package soak_test

import (
	"encoding/json"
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
// only one build sees. In the statement, $0 is the receiver, and $1 and on the parameters.
type edit struct{ dir, receiver, method, statement string }

var mutations = []struct {
	name  string
	edits []edit
	// fault, if set, is needed for the missing check to matter.
	fault string
	want  history.Property
	// detail is in the finding.
	detail string
}{
	{name: "signature", want: history.Forgery, detail: "(wrong signature)", edits: []edit{{"identity", "check", "signature", "return nil"}}},
	{name: "binding", want: history.Forgery, detail: "(changed body)", edits: []edit{{"identity", "check", "sameMessage", "return nil"}}},
	{name: "replay", want: history.Replay, detail: "served two copies", edits: []edit{{"identity", "replayMemory", "add", "return nil"}}},
	{name: "revocation", want: history.Revocation, edits: []edit{{"registry", "Registry", "UserRevoked", "return false"}}},
	{name: "order", want: history.StreamOrder, detail: "belongs", fault: "disconnect both workers", edits: []edit{{"internal/caller", "order", "add", "$1.Seq = $0.next"}}},
	{name: "reply", want: history.Forgery, detail: "forged reply", edits: []edit{{"identity", "Verifier", "VerifyReply",
		"$2.Properties = $2.Properties.With(propReplyMAC, $1.mac($2.Properties.Get(propReplySeq), $2.Body))"}}},
	{name: "acknowledgement", want: history.SecondRun, detail: "acknowledged in time", edits: []edit{{"internal/caller", "Exchange", "watch",
		"if $2.Sub($0.lastSent) > firstRepeat { $0.send($1, $0.call.Request, $0.call.Instance) }"}}},
	{name: "takeover", want: history.EndState, detail: "is still", fault: "kill a gateway", edits: []edit{{"internal/taskrun", "Runner", "adoptOrphans", "return nil"}}},
}

func TestTheCheckerNoticesAMissingCheck(t *testing.T) {
	chosen, tried := brokertest.Must(regexp.Compile(*mutants)), false
	for _, m := range mutations {
		for _, e := range m.edits { // Even one that is not run must still apply.
			e.apply(t)
		}
		if !chosen.MatchString(m.name) {
			continue
		}
		tried = true
		t.Run(m.name, func(t *testing.T) {
			s := startSoak(t, buildReplica(t, m.edits), "")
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
	if !tried {
		t.Fatalf("no mutation matches %q", chosen)
	}
}

// buildReplica builds the program that runs each component.
func buildReplica(t *testing.T, edits []edit) string {
	t.Helper()
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, name)
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for _, e := range edits {
		path, source := e.apply(t)
		overlay.Replace[path] = write(e.method+".go", source)
	}
	program := filepath.Join(dir, "replica")
	build := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", program,
		"-overlay", write("overlay.json", brokertest.Must(json.Marshal(overlay))), "./internal/replica")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the replica with %v: %v\n%s", edits, err, output)
	}
	return program
}

// apply returns the file that has the method, and its edited text.
func (e edit) apply(t *testing.T) (path string, source []byte) {
	t.Helper()
	for _, path := range brokertest.Must(filepath.Glob(brokertest.Must(filepath.Abs(filepath.Join("../..", e.dir, "*.go"))))) {
		source, positions := brokertest.Must(os.ReadFile(path)), token.NewFileSet()
		for _, decl := range brokertest.Must(parser.ParseFile(positions, path, source, parser.SkipObjectResolution)).Decls {
			if f, ok := decl.(*ast.FuncDecl); ok && e.names(f) {
				at := positions.Position(f.Body.Lbrace).Offset + 1
				return path, slices.Concat(source[:at], []byte(e.statementFor(f)+";"), source[at:])
			}
		}
	}
	t.Fatalf("%s has no method %s of *%s any more: name the one that now makes that check", e.dir, e.method, e.receiver)
	return "", nil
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
