// Package subject translates between topics and NATS subjects.
package subject

import "strings"

// Swap exchanges '/' and '.', which turns a topic or filter into its NATS
// subject, and a subject back again.
func Swap(s string) string {
	return strings.Map(func(c rune) rune {
		switch c {
		case '/':
			return '.'
		case '.':
			return '/'
		}
		return c
	}, s)
}
