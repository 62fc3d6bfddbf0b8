// Package printable makes other people's text safe to show.
package printable

import (
	"strings"
	"unicode"
)

// Text replaces control characters other than tab and line feed, so that the
// text cannot drive a terminal, or reorder what follows it on the line.
func Text(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' && r != '\t' || setsDirection(r) {
			return unicode.ReplacementChar
		}
		return r
	}, s)
}

// setsDirection finds embeddings, overrides and isolates, which last to the end
// of the line. The marks that right-to-left text needs do not.
func setsDirection(r rune) bool {
	return '\u202a' <= r && r <= '\u202e' || '\u2066' <= r && r <= '\u2069'
}

// Clip shortens s to at most limit bytes and an ellipsis, on a rune boundary.
func Clip(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return strings.ToValidUTF8(s[:limit], "") + "…"
}
