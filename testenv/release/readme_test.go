package release_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

func readmeBlocks(language string) (blocks []string) {
	fence := regexp.MustCompile("(?ms)^```" + language + "\n(.*?)^```$")
	for _, match := range fence.FindAllStringSubmatch(string(must(os.ReadFile(checkout+"/README.md"))), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// secondTerminal leaves a command running once it is ready, until the script ends.
const secondTerminal = `mkfifo ready
COMMAND >ready &
up=$!
trap 'kill $up; wait $up' EXIT
exec 3<ready
read -r line <&3
`

// The commands run in one shell as written, but for the starter file's two ports.
func TestTheReadmesCommandsWork(t *testing.T) {
	n, broker, gateway := arrive(t), proctest.FreeAddress(t), proctest.FreeAddress(t)
	n.env = append(n.env, "PATH="+n.bin+string(os.PathListSeparator)+os.Getenv("PATH"), "TRUSTMESH_GATEWAY=http://"+gateway)
	script := "set -ex\n"
	for _, block := range readmeBlocks("sh") {
		if strings.Contains(block, "solace://") { // It needs a Solace broker.
			if !strings.Contains(string(must(os.ReadFile(checkout+"/docs/brokers.md"))), strings.TrimPrefix(block, "make solace\n")) {
				t.Errorf("docs/brokers.md does not have these commands:\n%s", block)
			}
			continue
		}
		for line := range strings.Lines(block) {
			switch command, _, _ := strings.Cut(strings.TrimSpace(line), " #"); strings.TrimSpace(command) {
			case "make test": // It is running.
				script += "make --dry-run test\n"
			case "trustmesh up":
				script += "sed -i.orig 's/127.0.0.1:4222/" + broker + "/; s/127.0.0.1:8080/" + gateway + "/' trustmesh.yaml\n" +
					"grep -q " + broker + " trustmesh.yaml\ngrep -q " + gateway + " trustmesh.yaml\n" + strings.Replace(secondTerminal, "COMMAND", command, 1)
			default:
				script += line
			}
		}
	}
	out := n.run(n.clone, "sh", "-c", script)
	answers := readmeBlocks("json")
	if len(answers) == 0 || !strings.Contains(out, "forgeries were refused") {
		t.Fatalf("the README shows no answer, or did not run the demo:\n%s", out)
	}
	for _, answer := range answers {
		if !regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(answer), "…", `[^"]+`)).MatchString(out) {
			t.Errorf("the README shows\n%sbut its commands printed\n%s", answer, out)
		}
	}
}
