package broker

import (
	"errors"
	"fmt"
	"strings"
)

// MaxTopicBytes is the longest topic on any broker. It is Solace's limit.
const MaxTopicBytes = 250

// Topic is a valid topic: levels of letters, digits, '.', '_' and '-', joined
// by '/'. It can hold no wildcard of any broker. The zero value names nothing
// and cannot be published to.
type Topic struct{ name string }

// ParseTopic reads a topic in slash form.
func ParseTopic(s string) (Topic, error) {
	if err := checkLevels(s, false); err != nil {
		return Topic{}, fmt.Errorf("topic %.80q: %w", s, err)
	}
	return Topic{s}, nil
}

func (t Topic) String() string { return t.name }

// IsZero reports whether t names nothing.
func (t Topic) IsZero() bool { return t.name == "" }

// Filter returns the filter that matches t alone.
func (t Topic) Filter() Filter { return Filter{pattern: t.name} }

// Filter is a pattern of topics. A level of "*" matches any one level, and a
// last level of ">" matches one or more.
type Filter struct{ pattern string }

// ParseFilter reads a filter in slash form.
func ParseFilter(s string) (Filter, error) {
	if err := checkLevels(s, true); err != nil {
		return Filter{}, fmt.Errorf("topic filter %.80q: %w", s, err)
	}
	return Filter{s}, nil
}

func (f Filter) String() string { return f.pattern }

// Matches reports whether f covers t.
func (f Filter) Matches(t Topic) bool {
	pattern, name := f.pattern, t.name
	for pattern != "" && name != "" {
		var want, got string
		want, pattern, _ = strings.Cut(pattern, "/")
		got, name, _ = strings.Cut(name, "/")
		if want == ">" {
			return true
		}
		if want != "*" && want != got {
			return false
		}
	}
	return pattern == "" && name == "" && !t.IsZero()
}

func checkLevels(s string, wildcards bool) error {
	if len(s) > MaxTopicBytes {
		return fmt.Errorf("it has %d bytes and the limit is %d", len(s), MaxTopicBytes)
	}
	if isPlainTopic(s) {
		return nil
	}
	for more := true; more; {
		var level string
		level, s, more = strings.Cut(s, "/")
		if level == "" {
			return errors.New("a level is empty")
		}
		if wildcards && (level == "*" || level == ">" && !more) {
			continue
		}
		for _, c := range level {
			if !isTopicChar(c) {
				return fmt.Errorf("%q is not allowed: use letters, digits, '.', '_' and '-'", c)
			}
		}
	}
	return nil
}

// isPlainTopic passes a valid topic in one sweep, which every message needs.
func isPlainTopic(s string) bool {
	previous := byte('/')
	for _, c := range []byte(s) {
		if !topicBytes[c] && (c != '/' || previous == '/') {
			return false
		}
		previous = c
	}
	return previous != '/'
}

var topicBytes = func() (table [256]bool) {
	for c := range rune(len(table)) {
		table[c] = isTopicChar(c)
	}
	return table
}()

func isTopicChar(c rune) bool {
	return c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == '.' || c == '_' || c == '-'
}
