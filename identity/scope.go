package identity

import (
	"slices"
	"strings"
)

// DelegateScope is the scope that lets a user use an agent.
func DelegateScope(agentID string) string { return "agent:" + agentID + ":delegate" }

// Covers reports whether one of the held patterns matches everything that want
// does. A scope is segments joined by ':'; '*' matches within one segment, and
// a bare "*" matches every scope. agent:X:invoke and agent:X:delegate are the
// same scope.
func Covers(held []string, want string) bool {
	other := otherSpelling(want)
	return slices.ContainsFunc(held, func(pattern string) bool {
		return contains(pattern, want) || other != "" && contains(pattern, other)
	})
}

func otherSpelling(scope string) string {
	if !strings.HasPrefix(scope, "agent:") || strings.Count(scope, ":") != 2 {
		return ""
	}
	if rest, ok := strings.CutSuffix(scope, ":invoke"); ok {
		return rest + ":delegate"
	}
	if rest, ok := strings.CutSuffix(scope, ":delegate"); ok {
		return rest + ":invoke"
	}
	return ""
}

// contains treats a '*' in want as a character that only a '*' in pattern can
// absorb, which is exactly containment for patterns of this kind.
func contains(pattern, want string) bool {
	if pattern == "*" || want == "*" {
		return pattern == "*"
	}
	for {
		p, patternRest, patternMore := strings.Cut(pattern, ":")
		w, wantRest, wantMore := strings.Cut(want, ":")
		if patternMore != wantMore || !matchSegment(p, w) {
			return false
		}
		if !patternMore {
			return true
		}
		pattern, want = patternRest, wantRest
	}
}

// matchSegment takes each literal at its first fit, so it never backtracks.
func matchSegment(pattern, text string) bool {
	prefix, pattern, starred := strings.Cut(pattern, "*")
	text, ok := strings.CutPrefix(text, prefix)
	if !ok || !starred {
		return ok && text == ""
	}
	for {
		literal, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(text, literal)
		}
		if _, text, ok = strings.Cut(text, literal); !ok {
			return false
		}
		pattern = rest
	}
}

// firstUncovered returns a wanted scope that held does not cover, if any.
func firstUncovered(held, wanted []string) (string, bool) {
	for _, want := range wanted {
		if !Covers(held, want) {
			return want, true
		}
	}
	return "", false
}
