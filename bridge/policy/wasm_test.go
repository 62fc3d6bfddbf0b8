package policy

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os/exec"
	"testing"
	"time"
)

func TestBiscuitWasmVerifiesAndAttenuatesOurToken(t *testing.T) {
	w := newWorld(t, "", "")
	cmd := exec.CommandContext(t.Context(), "node", "--experimental-wasm-modules", "attenuate.js",
		hex.EncodeToString(w.view.Keys[0]), hex.EncodeToString(w.mint(ada)), start.Format(time.RFC3339),
		`check if service($type, $name), $type === "inference", {"small", "tiny"}.contains($name);`,
		`check if time($t), $t < `+start.Add(time.Minute).Format(time.RFC3339)+`;`,
		`check if service($type, $name), $type == "mcp";`,
		`check if {hex:aa, hex:bb} === {hex:aa, hex:bb};`,
		`reject if service("mcp", "warehouse");`,
	)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr = "testdata/wasm", &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v (`make deps` installs the package)\n%s", err, &stderr)
	}
	var got struct {
		AllowedNow, AllowedLater bool
		Appended                 [][]byte
		Sealed                   []byte
	}
	lines := bytes.Split(bytes.TrimSpace(out), []byte("\n"))
	if err := json.Unmarshal(lines[len(lines)-1], &got); err != nil || !got.AllowedNow || got.AllowedLater {
		t.Fatalf("biscuit-wasm printed %s (%v)", out, err)
	}
	for _, token := range [][]byte{got.Appended[0], got.Sealed} {
		w.allows(token, Service{TypeInference, "small"})
		w.refuses(token, Service{TypeInference, "large"}, ErrDenied, `["small", "tiny"].contains($name)`)
		w.refuses(token, warehouse, ErrDenied, "block 1 of the token")
	}
	w.refuses(got.Appended[2], warehouse, ErrUnauthenticated, "compare with ===")
	w.refuses(got.Appended[3], warehouse, ErrUnauthenticated, "a set may hold only")
	w.refuses(got.Appended[4], warehouse, ErrUnauthenticated, "only version 3")
	w.allows(got.Appended[1], warehouse)
	w.now = start.Add(time.Minute)
	w.refuses(got.Appended[1], warehouse, ErrDenied, "check if time($t)")
}
