// Package logic screens and evaluates Biscuit Datalog.
//
// The parser, the terms and the operators are biscuit-go's. The search for
// matching facts is not, because the library's runs in goroutines that cannot be
// stopped or recovered, drops the errors of expressions and prints them to
// standard output. Here all work is done on the caller's goroutine, within limits.
package logic

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
)

// Kind says what a [Statement] does.
type Kind string

// The kinds of statement. The last three are also their keywords.
const (
	Fact  Kind = "fact"
	Rule  Kind = "rule"
	Check Kind = "check if"
	Allow Kind = "allow if"
	Deny  Kind = "deny if"
)

// Statement is Datalog that has passed the screen.
type Statement struct {
	Kind Kind
	// Head is the fact, or what the rule derives.
	Head    biscuit.Predicate
	queries []query
}

// Queries returns a rule, or the alternatives of a check or a policy.
func (s Statement) Queries() []biscuit.Rule {
	rules := make([]biscuit.Rule, len(s.queries))
	for i, q := range s.queries {
		rules[i] = q.Rule
	}
	return rules
}

// ReadsOnly reports whether the statement looks at no facts but those named.
func (s Statement) ReadsOnly(names ...string) bool {
	for _, q := range s.queries {
		if slices.ContainsFunc(q.Body, func(p biscuit.Predicate) bool { return !slices.Contains(names, p.Name) }) {
			return false
		}
	}
	return true
}

// Dates returns every date written in the statements, in Unix seconds. Datalog
// can only compare dates, so as time passes a result can change only at one of
// these or a second later.
func Dates(statements []Statement) (dates []int64) {
	var add func(terms ...biscuit.Term)
	add = func(terms ...biscuit.Term) {
		for _, term := range terms {
			switch t := term.(type) {
			case biscuit.Date:
				dates = append(dates, time.Time(t).Unix())
			case biscuit.Set:
				add(t...)
			}
		}
	}
	for _, s := range statements {
		add(s.Head.IDs...)
		for _, q := range s.queries {
			for _, p := range q.Body {
				add(p.IDs...)
			}
			for _, op := range slices.Concat(q.Expressions...) {
				if v, ok := op.(biscuit.Value); ok {
					add(v.Term)
				}
			}
		}
	}
	return dates
}

func equal(a, b biscuit.Term) bool {
	switch a := a.(type) {
	case biscuit.Date:
		b, ok := b.(biscuit.Date)
		return ok && time.Time(a).Unix() == time.Time(b).Unix()
	case biscuit.Bytes:
		b, ok := b.(biscuit.Bytes)
		return ok && bytes.Equal(a, b)
	case biscuit.Set:
		b, ok := b.(biscuit.Set)
		return ok && within(a, b) && within(b, a)
	}
	return a == b
}

func within(a, b biscuit.Set) bool {
	for _, x := range a {
		if !slices.ContainsFunc(b, func(y biscuit.Term) bool { return equal(x, y) }) {
			return false
		}
	}
	return true
}

// String returns the statement as Datalog, without the semicolon.
func (s Statement) String() string {
	bodies := make([]string, len(s.queries))
	for i, q := range s.queries {
		var parts []string
		for _, p := range q.Body {
			parts = append(parts, Format(p))
		}
		for _, e := range q.Expressions {
			parts = append(parts, formatExpression(e))
		}
		bodies[i] = strings.Join(parts, ", ")
	}
	switch s.Kind {
	case Fact:
		return Format(s.Head)
	case Rule:
		return Format(s.Head) + " <- " + bodies[0]
	}
	return string(s.Kind) + " " + strings.Join(bodies, " or ")
}

// Format returns a predicate as Datalog.
func Format(p biscuit.Predicate) string { return p.Name + "(" + formatTerms(p.IDs...) + ")" }

func formatTerms(terms ...biscuit.Term) string {
	parts := make([]string, len(terms))
	for i, term := range terms {
		switch t := term.(type) {
		case biscuit.String:
			parts[i] = strconv.Quote(string(t))
		case biscuit.Date:
			parts[i] = time.Time(t).UTC().Format(time.RFC3339)
		case biscuit.Set:
			parts[i] = "[" + formatTerms(t...) + "]"
		default:
			parts[i] = t.String()
		}
	}
	return strings.Join(parts, ", ")
}

// formatExpression relies on the screen for operands that are never missing.
func formatExpression(e biscuit.Expression) string {
	var stack []string
	for _, op := range e {
		top := len(stack) - 1
		switch op := op.(type) {
		case biscuit.Value:
			stack = append(stack, formatTerms(op.Term))
		case biscuit.UnaryOp:
			if op == biscuit.UnaryLength {
				stack[top] += ".length()"
			} else {
				stack[top] = unaryOps[op].Print(stack[top])
			}
		case biscuit.BinaryOp:
			stack = append(stack[:top-1], binaryOps[op].Print(stack[top-1], stack[top]))
		}
	}
	return stack[0]
}
