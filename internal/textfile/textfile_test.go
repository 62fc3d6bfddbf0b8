package textfile_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/internal/textfile"
)

func asUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.StringMatching(`[a-z#\n][a-z: \t\né李😀\x{FFFD}]{0,20}`).Draw(t, "text")
		saved := rapid.SampledFrom([]string{"", "\uFEFF"}).Draw(t, "mark") +
			strings.ReplaceAll(want, "\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "line end"))
		for _, data := range []string{saved, asUTF16(binary.LittleEndian, saved), asUTF16(binary.BigEndian, saved)} {
			if got, err := textfile.ReadFrom(strings.NewReader(data), "f", int64(len(data))); err != nil || got != want {
				t.Fatalf("%q: got %q, %v", data, got, err)
			}
		}
	})
}

func TestRefusals(t *testing.T) {
	for data, reason := range map[string]string{
		strings.Repeat("x", 21):         "f is larger than the limit of 20 bytes",
		"ok\r\ncaf\xe9":                 "f:2: this line is not UTF-8",
		"ok\n\n\x00":                    "f:3: this line is not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00": "f:1: this line is not UTF-8",
		"\xff\xfea\x00b":                "cut short",
	} {
		if _, err := textfile.ReadFrom(strings.NewReader(data), "f", 20); !strings.Contains(fmt.Sprint(err), reason) {
			t.Errorf("%q: got %v, want %q", data, err, reason)
		}
	}
	if _, err := textfile.Read(filepath.Join(t.TempDir(), "missing"), 20); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
}
