package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var (
	invocation = regexp.MustCompile(`trustmesh ((?:"[^"]*"|[^\n"<>|&)])*)`)
	shellWord  = regexp.MustCompile(`"[^"]*"|\S+`)
)

// Not parallel, since cobra keeps flags' completions in a global.
func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	unused := map[string]bool{}
	for path := range examples {
		unused[path] = true
	}
	walk(new(app).root(), func(cmd *cobra.Command, path string) {
		delete(unused, path)
		shown := false
		for _, match := range invocation.FindAllStringSubmatch(cmd.Example, -1) {
			found, err := parseExample(shellWord.FindAllString(match[1], -1))
			if err != nil {
				t.Errorf("`%s`, an example of %q: %v", match[0], path, err)
			} else if strings.HasPrefix(found.CommandPath()+" ", cmd.CommandPath()+" ") {
				shown = true
			}
		}
		if !shown || cmd.Short == "" {
			t.Errorf("%q needs a Short, and an Example that runs it: set those, or add to examples in help.go", cmd.CommandPath())
		}
	})
	for path := range unused {
		t.Errorf("help.go has an example for %q, which is no command", path)
	}
}

func parseExample(words []string) (*cobra.Command, error) {
	cmd, rest, err := new(app).root().Find(words)
	if err == nil {
		err = cmd.ParseFlags(rest)
	}
	if err == nil {
		err = cmd.ValidateArgs(cmd.Flags().Args())
	}
	if err == nil {
		err = cmd.ValidateRequiredFlags()
	}
	return cmd, err
}
