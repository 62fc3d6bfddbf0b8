package identity_test

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/identity"
)

func TestCovers(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ held, yes, no string }{
		{"*", "a a:b:c * a:*", ""},
		{"**", "a a*", "* a:b"},
		{"a:*", "a:b a: a:* a:b*", "a a:b:c b:b *:b *"},
		{"a:b", "a:b", "A:b a:bc a:* a:b*"},
		{"a*a", "aa aba a*a", "a a* a:a"},
		{"*b*b*", "bb abcbd b*b", "b *b*"},
		{"agent:x:invoke", "agent:x:delegate agent:x:invoke", "agent:y:delegate agent:x:* agent:*:invoke"},
		{"agent:*:delegate", "agent:x:invoke agent:x*:invoke", "agent:x:read agent:x:y:invoke"},
		{"tool:x:invoke", "tool:x:invoke", "tool:x:delegate"},
	} {
		for want, scopes := range map[bool]string{true: c.yes, false: c.no} {
			for scope := range strings.FieldsSeq(scopes) {
				if identity.Covers([]string{"unrelated", c.held}, scope) != want {
					t.Errorf("%q covers %q: want %t", c.held, scope, want)
				}
			}
		}
	}
}

// matches states the rules for a scope with no '*' in another way.
func matches(pattern, scope string) bool {
	if pattern == "*" {
		return true
	}
	rule := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", "[^:]*") + "$")
	if parts := strings.Split(scope, ":"); len(parts) == 3 && parts[0] == "agent" && (parts[2] == "invoke" || parts[2] == "delegate") {
		return rule.MatchString("agent:"+parts[1]+":invoke") || rule.MatchString("agent:"+parts[1]+":delegate")
	}
	return rule.MatchString(scope)
}

func TestContainmentIsSound(t *testing.T) {
	t.Parallel()
	segment := rapid.OneOf(rapid.StringMatching(`[ab*]{0,4}`), rapid.SampledFrom([]string{"*", "agent", "invoke", "delegate", "inv*", "*e"}))
	patterns := rapid.OneOf(
		rapid.Map(rapid.SliceOfN(segment, 1, 3), func(s []string) string { return strings.Join(s, ":") }),
		rapid.StringMatching(`(agent|\*):[a*]{1,2}:(invoke|delegate|\*|inv\*|d\*)`))
	// Filling in stars gives a near relative, where a random pattern would rarely be one.
	fill := func(t *rapid.T, pattern string, fillings ...string) string {
		parts := strings.Split(pattern, "*")
		for i := 1; i < len(parts); i++ {
			parts[i] = rapid.SampledFrom(fillings).Draw(t, "filling") + parts[i]
		}
		return strings.Join(parts, "")
	}
	rapid.Check(t, func(t *rapid.T) {
		for range 10 {
			held := patterns.Draw(t, "held")
			narrowed := rapid.SampledFrom([]string{
				patterns.Draw(t, "other"), fill(t, held, "*", "", "a*", "*b", ":*"), fill(t, strings.Replace(held, "invoke", "delegate", 1), "*", "a"),
			}).Draw(t, "narrowed")
			scope := fill(t, narrowed, "", "a", "ba", "z", "a:b", "agent", "invoke", "oke", "elegate")
			wantEqual(t, identity.Covers([]string{held}, scope), matches(held, scope))
			if identity.Covers([]string{held}, narrowed) && matches(narrowed, scope) && !matches(held, scope) {
				t.Fatalf("narrowing %q to %q gains %q", held, narrowed, scope)
			}
		}
	})
}
