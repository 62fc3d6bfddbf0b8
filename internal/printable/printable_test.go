package printable_test

import (
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/internal/printable"
)

func TestText(t *testing.T) {
	for text, want := range map[string]string{
		"Zoë\t李\n":       "Zoë\t李\n",
		"\x1b[2Jgone":    "�[2Jgone",
		"a\rb\x00\x7f":   "a�b��",
		"\u009b2J":       "�2J",
		"a\u202eb\u2067": "a�b�",
		"a\u200fb\u200d": "a\u200fb\u200d",
		"\x9b2J":         "�2J",
	} {
		if got := printable.Text(text); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestClip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, limit := rapid.String().Draw(t, "text"), rapid.IntRange(0, 20).Draw(t, "limit")
		got := printable.Clip(text, limit)
		kept, marked := strings.CutSuffix(got, "…")
		clipped := marked && strings.HasPrefix(text, kept) && utf8.ValidString(kept) && len(kept) <= limit && len(kept) > limit-utf8.UTFMax
		if fits := len(text) <= limit; fits && got != text || !fits && !clipped {
			t.Fatalf("got %q", got)
		}
	})
}
