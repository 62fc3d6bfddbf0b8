// Package printable makes other people's text safe to show.
package printable

import (
	"strings"
	"unicode"
)

// Text replaces control characters other than tab and line feed, so that the
// text cannot drive a terminal.
func Text(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' && r != '\t' {
			return unicode.ReplacementChar
		}
		return r
	}, s)
}

// Clip shortens s to at most limit bytes and an ellipsis, on a rune boundary.
func Clip(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return strings.ToValidUTF8(s[:limit], "") + "…"
}
