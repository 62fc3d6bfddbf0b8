package testenv_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/testenv"
)

func Example() {
	t := new(exampleT) // In a test, its *testing.T.
	defer t.end()

	greet := func(_ context.Context, task *agent.Task) error { return task.Reply("Hello, " + task.User().Name()) }
	mesh := testenv.Start(t, testenv.Config{Agents: []testenv.Agent{{ID: "greeter", Handler: greet}}})
	task, err := mesh.Send(t.Context(), "greeter", "hello")
	if err != nil {
		panic(err)
	}
	fmt.Println(task.Text())
	// Output: Hello, Administrator
}

// exampleT is as much of a test as Start uses, since an example is given none.
type exampleT struct {
	testing.TB
	cleanups []func()
}

func (*exampleT) Helper()                           {}
func (*exampleT) Context() context.Context          { return context.Background() }
func (*exampleT) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (t *exampleT) Cleanup(f func())                { t.cleanups = append(t.cleanups, f) }

func (t *exampleT) TempDir() string {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		panic(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (t *exampleT) end() {
	for _, f := range slices.Backward(t.cleanups) {
		f()
	}
}
