package main

import (
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/testenv"
)

func TestGreetDelegatesAsTheUser(t *testing.T) {
	mesh := testenv.Start(t, testenv.Config{Agents: []testenv.Agent{
		{ID: "greeter", Handler: greet, Calls: []string{"whoami"}},
		{ID: "whoami", Handler: builtin.WhoAmI},
	}})
	task, err := mesh.Send(t.Context(), "greeter", "hi")
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"Hello, Administrator.", `"sub":"admin"`, `"chain":["greeter"]`} {
		if !strings.Contains(task.Text(), want) {
			t.Errorf("the answer %q lacks %q", task.Text(), want)
		}
	}
}
