package printable_test

import (
	"os/exec"
	"testing"

	"github.com/trustmesh/trustmesh/internal/printable"
)

func TestAShellReadsAWordBackUnchanged(t *testing.T) {
	for _, text := range []string{"", "a/b.yaml", "é", "two words", "it's", `$HOME $(echo x) "q" \ * ~ #`, "line\n"} {
		out, err := exec.CommandContext(t.Context(), "sh", "-c", "printf '[%s]' "+printable.ShellWord(text)).Output()
		if err != nil || string(out) != "["+text+"]" {
			t.Errorf("%q came back as %q, %v", text, out, err)
		}
	}
}
