// Package release_test gets trustmesh as a newcomer does, outside the checkout.
// Every build here has the flags of `make dist`, so all share Go's build cache.
package release_test

import (
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

const (
	module   = "github.com/trustmesh/trustmesh"
	checkout = "../.."
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newcomer has a git repository of the checkout as it stands, which Go takes
// for the module's home.
type newcomer struct {
	t          *testing.T
	clone, bin string
	env        []string
}

func arrive(t *testing.T) *newcomer {
	t.Helper()
	n := &newcomer{t: t, clone: t.TempDir(), bin: t.TempDir()}
	n.env = append(slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "TRUSTMESH_") || strings.HasPrefix(v, "GIT_") || strings.HasPrefix(v, "MAKE")
	}), "CGO_ENABLED=0", "GOFLAGS=-trimpath -buildvcs=false", "GOWORK=off", "GOBIN="+n.bin)
	files := n.run(checkout, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
	for name := range strings.SplitSeq(strings.TrimSuffix(files, "\x00"), "\x00") {
		if content, err := os.ReadFile(filepath.Join(checkout, name)); err == nil {
			n.write(filepath.Join(n.clone, name), string(content))
		} else if !os.IsNotExist(err) { // It is deleted, and that is not committed yet.
			t.Fatal(err)
		}
	}
	// The same files make the same commit, and so add nothing more to the module cache.
	for _, role := range []string{"AUTHOR", "COMMITTER"} {
		n.env = append(n.env, "GIT_"+role+"_NAME=test", "GIT_"+role+"_EMAIL=test@example.org", "GIT_"+role+"_DATE=2026-01-01T00:00:00Z")
	}
	n.env = append(n.env, "GIT_CONFIG_GLOBAL="+os.DevNull, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+filepath.ToSlash(n.clone)+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module,
		// The other modules are in the cache, checked against go.sum.
		"GONOPROXY="+module, "GONOSUMDB=*")
	n.run(n.clone, "git", "init", "--quiet", "--initial-branch=main")
	n.run(n.clone, "git", "add", "--all", "--force")
	n.run(n.clone, "git", "commit", "--quiet", "--message=Snapshot")
	return n
}

func (n *newcomer) write(path, content string) {
	n.t.Helper()
	err := os.MkdirAll(filepath.Dir(path), 0o700)
	if err == nil {
		err = os.WriteFile(path, []byte(content), 0o600)
	}
	if err != nil {
		n.t.Fatal(err)
	}
}

// run has no time limit of its own, since a first build takes minutes.
func (n *newcomer) run(dir, program string, args ...string) string {
	n.t.Helper()
	var complaint strings.Builder
	cmd := exec.CommandContext(n.t.Context(), program, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, n.env, &complaint
	out, err := cmd.Output()
	if err != nil {
		n.t.Fatalf("%s %.200q: %v\n%s\n%s", program, args, err, out, &complaint)
	}
	return string(out)
}

func (n *newcomer) wantDemo(binary, version string) {
	n.t.Helper()
	elsewhere := n.t.TempDir()
	if out := proctest.Run(n.t, proctest.Command{Path: binary, Args: []string{"demo"}, Dir: elsewhere}).Output(); !strings.Contains(out, "forgeries were refused") {
		n.t.Errorf("the demo printed %s", out)
	}
	if got := strings.Fields(n.run(elsewhere, binary, "version"))[1]; !strings.HasSuffix(got, version) {
		n.t.Errorf("the version is %s, want %s", got, version)
	}
}

func TestTheDemoRunsFromTheArchive(t *testing.T) {
	n, out := arrive(t), filepath.Join(t.TempDir(), "my dist")
	n.run(n.clone, "git", "tag", "v0.0.1")
	n.run(n.clone, "make", "dist", "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH, "DIST="+out)
	folder := "trustmesh_v0.0.1_" + runtime.GOOS + "_" + runtime.GOARCH
	archive := folder + ".tar.gz"
	want := fmt.Sprintf("%x  %s\n", sha256.Sum256(must(os.ReadFile(filepath.Join(out, archive)))), archive)
	if got := string(must(os.ReadFile(filepath.Join(out, "SHA256SUMS")))); got != want {
		t.Errorf("the checksums are %q, want %q", got, want)
	}
	n.run(out, "tar", "-xzf", archive)
	binary := filepath.Join(out, folder, "trustmesh")
	settings := must(buildinfo.ReadFile(binary)).Settings
	for _, setting := range []debug.BuildSetting{{Key: "CGO_ENABLED", Value: "0"}, {Key: "-trimpath", Value: "true"}} {
		if !slices.Contains(settings, setting) {
			t.Errorf("a static, reproducible binary needs %v, and this one has %v", setting, settings)
		}
	}
	n.wantDemo(binary, "v0.0.1")
}

func TestTheModuleWorksFromAGitURL(t *testing.T) {
	n, dir := arrive(t), t.TempDir()
	commit := strings.TrimSpace(n.run(n.clone, "git", "rev-parse", "HEAD"))
	n.run(dir, "go", "install", module+"/cmd/trustmesh@"+commit)
	n.wantDemo(filepath.Join(n.bin, "trustmesh"), commit[:12])

	n.write(filepath.Join(dir, "main.go"), string(must(os.ReadFile(checkout+"/examples/delegate/main.go"))))
	n.write(filepath.Join(dir, "readme.go"), fmt.Sprintf(`package main
import ("context"; "%[1]s/agent"; "%[1]s/broker/nats")
func readme(ctx context.Context, password string) error {
%[2]s}`, module, strings.Join(readmeBlocks("go"), "")))
	n.run(dir, "go", "mod", "init", "example.org/greeter")
	n.run(dir, "go", "get", module+"/agent@"+commit, module+"/broker/nats@"+commit)
	n.run(dir, "go", "build", "-o", "greeter")
	deps := must(buildinfo.ReadFile(filepath.Join(dir, "greeter"))).Deps
	if !slices.ContainsFunc(deps, func(m *debug.Module) bool { return m.Path == module && strings.HasSuffix(m.Version, commit[:12]) }) {
		t.Errorf("the agent was not built against the commit %s", commit)
	}
}
