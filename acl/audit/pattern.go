package audit

import (
	"slices"
	"strings"
	"unicode"
)

// level matches one level of a topic: text itself or, with prefix, whatever
// starts with it.
type level struct {
	text   string
	prefix bool
}

var anyLevel = level{prefix: true}

func (l level) covers(m level) bool {
	if l.prefix {
		return strings.HasPrefix(m.text, l.text)
	}
	return l == m
}

// pattern is a set of topics, in a form that every broker's wildcards fit.
type pattern struct {
	levels []level
	open   bool // One or more levels follow.
}

var everything = pattern{open: true}

// parsePattern reads slash form, with "*" and a last ">".
func parsePattern(s string) pattern {
	names := strings.Split(s, "/")
	p := pattern{levels: make([]level, 0, len(names))}
	for i, name := range names {
		switch {
		case name == ">" && i == len(names)-1:
			p.open = true
		case name == "*":
			p.levels = append(p.levels, anyLevel)
		default:
			p.levels = append(p.levels, level{text: name})
		}
	}
	return p
}

// parseMQTT reads "+" and a last "#". That also matches its parent, so there
// may be two patterns.
func parseMQTT(s string) []pattern {
	names := strings.Split(s, "/")
	var p pattern
	for i, name := range names {
		switch {
		case name == "#" && i == len(names)-1:
			return orDeeper(p.levels)
		case name == "+":
			p.levels = append(p.levels, anyLevel)
		default:
			p.levels = append(p.levels, level{text: name})
		}
	}
	return []pattern{p}
}

// orDeeper matches the levels and all below them.
func orDeeper(levels []level) []pattern {
	switch last := len(levels) - 1; {
	case last < 0:
		return []pattern{everything}
	case levels[last] == anyLevel:
		return []pattern{{levels[:last], true}}
	}
	return []pattern{{levels, false}, {levels, true}}
}

// key is equal for equal patterns only. No level holds a slash.
func (p pattern) key() string {
	var b strings.Builder
	b.Grow(96)
	for _, l := range p.levels {
		if l.prefix {
			b.WriteByte('*')
		} else {
			b.WriteByte('=')
		}
		b.WriteString(l.text)
		b.WriteByte('/')
	}
	if p.open {
		b.WriteByte('>')
	}
	return b.String()
}

func (p pattern) nth(i int) level {
	if i < len(p.levels) {
		return p.levels[i]
	}
	return anyLevel
}

func (p pattern) shortest() int {
	if p.open {
		return len(p.levels) + 1
	}
	return len(p.levels)
}

func (p pattern) hasDepth(n int) bool { return n == p.shortest() || p.open && n > p.shortest() }

func (p pattern) overlaps(q pattern) bool {
	if n := max(p.shortest(), q.shortest()); !p.hasDepth(n) || !q.hasDepth(n) {
		return false
	}
	for i := min(len(p.levels), len(q.levels)) - 1; i >= 0; i-- { // The first levels mostly agree.
		if !p.levels[i].covers(q.levels[i]) && !q.levels[i].covers(p.levels[i]) {
			return false
		}
	}
	return true
}

// intersect needs patterns that overlap.
func (p pattern) intersect(q pattern) pattern {
	both := pattern{levels: make([]level, max(len(p.levels), len(q.levels))), open: p.open && q.open}
	for i := range both.levels {
		if both.levels[i] = p.nth(i); p.nth(i).covers(q.nth(i)) {
			both.levels[i] = q.nth(i)
		}
	}
	return both
}

// coversAt reports whether p holds all of q's topics of n levels.
func (p pattern) coversAt(q pattern, n int) bool {
	for i, l := range p.levels {
		if !l.covers(q.nth(i)) {
			return false
		}
	}
	return p.hasDepth(n)
}

// witness returns a topic that is in p and in none of the others, if there is one.
//
// This is exact. A wildcard stands for endlessly many names, so patterns cover
// p's topics of one depth only if a single one does; and past the longest
// pattern, every depth behaves alike.
func (p pattern) witness(others ...[]pattern) (string, bool) {
	var near []pattern
	deepest := p.shortest()
	for _, list := range others {
		for _, q := range list {
			if q.overlaps(p) {
				near, deepest = append(near, q), max(deepest, len(q.levels)+1)
			}
		}
	}
	for n := p.shortest(); n <= deepest && p.hasDepth(n); n++ {
		if !slices.ContainsFunc(near, func(q pattern) bool { return q.coversAt(p, n) }) {
			names := make([]string, n)
			for i := range names {
				names[i] = freshName(p.nth(i), i, near)
			}
			return strings.Join(names, "/"), true
		}
	}
	return "", false
}

// freshName is a name in l that, at level i, only patterns which cover all of l match.
func freshName(l level, i int, avoid []pattern) string {
	if !l.prefix {
		return l.text
	}
	for c := 'x'; ; c++ {
		name := level{text: l.text + string(c)}
		if unicode.IsLetter(c) && !slices.ContainsFunc(avoid, func(q pattern) bool { return q.nth(i).covers(name) && !q.nth(i).covers(l) }) {
			return name.text
		}
	}
}

// set is patterns that can also be looked up whole, which spares most
// comparisons when a configuration says just what a grant does.
type set struct {
	list []pattern
	keys map[string]bool
}

func (s *set) add(p pattern) {
	if s.keys == nil {
		s.keys = map[string]bool{}
	}
	s.list, s.keys[p.key()] = append(s.list, p), true
}

func (s *set) has(p pattern) bool { return s.keys[p.key()] }
