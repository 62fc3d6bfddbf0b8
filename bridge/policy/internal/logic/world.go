package logic

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/datalog"
)

const (
	maxSteps        = 2_000_000 // A step tries one fact.
	expressionSteps = 20
	maxDerived      = 10_000
)

// ErrLimit reports an evaluation that was stopped for its size or its time.
var ErrLimit = errors.New("evaluation was stopped")

// World holds the facts of one decision, and is never used for another.
type World struct {
	facts   map[string][][]biscuit.Term
	derived map[string]bool
	steps   int
}

// NewWorld returns a world without facts.
func NewWorld() *World { return &World{facts: map[string][][]biscuit.Term{}} }

// Add adds a fact.
func (w *World) Add(p biscuit.Predicate) { w.facts[p.Name] = append(w.facts[p.Name], p.IDs) }

// Run adds the facts among the statements, and applies the rules among them
// until nothing new follows.
func (w *World) Run(ctx context.Context, statements []Statement) error {
	for _, s := range statements {
		if s.Kind == Fact {
			w.Add(s.Head)
		}
	}
	for known := -1; known != len(w.derived); {
		known = len(w.derived)
		for _, s := range statements {
			if s.Kind != Rule {
				continue
			}
			q := &s.queries[0]
			if err := w.search(ctx, q, func(values []biscuit.Term) error { return w.derive(q, values) }); err != nil {
				return fmt.Errorf("%s: %w", s, err)
			}
		}
	}
	return nil
}

func (w *World) derive(q *query, values []biscuit.Term) error {
	fact := biscuit.Predicate{Name: q.Head.Name, IDs: slices.Clone(q.Head.IDs)}
	for i, term := range fact.IDs {
		if v, ok := term.(biscuit.Variable); ok {
			fact.IDs[i] = values[slices.Index(q.variables, v)]
		}
	}
	w.steps += expressionSteps
	text := Format(fact)
	switch {
	case w.derived[text]:
		return nil
	case len(w.derived) == maxDerived:
		return fmt.Errorf("%w at %d derived facts", ErrLimit, maxDerived)
	case w.derived == nil:
		w.derived = map[string]bool{}
	}
	w.derived[text] = true
	w.Add(fact)
	return nil
}

// Matches reports whether a check or a policy matches. It tries every
// combination, so that an error is found whatever the order of the facts.
func (w *World) Matches(ctx context.Context, s Statement) (matched bool, err error) {
	for i := range s.queries {
		if err := w.search(ctx, &s.queries[i], func([]biscuit.Term) error { matched = true; return nil }); err != nil {
			return false, fmt.Errorf("%s: %w", s, err)
		}
	}
	return matched, nil
}

func (w *World) search(ctx context.Context, q *query, found func(values []biscuit.Term) error) error {
	// Each level of the join has its own row of values.
	width := len(q.variables)
	rows := make([]biscuit.Term, width*(len(q.Body)+1))
	var join func(level int) error
	join = func(level int) error {
		values := rows[level*width:][:width]
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("%w: %w", ErrLimit, err)
		}
		if level == len(q.Body) {
			w.steps += expressionSteps * len(q.compiled)
			if holds, err := q.evaluate(q.compiled, values); err != nil || !holds {
				return err
			}
			return found(values)
		}
		next := rows[(level+1)*width:][:width]
		for _, fact := range w.facts[q.Body[level].Name] {
			if w.steps++; w.steps > maxSteps {
				return fmt.Errorf("%w after %d steps", ErrLimit, maxSteps)
			}
			copy(next, values)
			if !q.unify(q.Body[level].IDs, fact, next) {
				continue
			}
			if err := join(level + 1); err != nil {
				return err
			}
		}
		return nil
	}
	return join(0)
}

func (q *query) unify(pattern, fact, values []biscuit.Term) bool {
	return slices.EqualFunc(pattern, fact, func(want, have biscuit.Term) bool {
		if v, ok := want.(biscuit.Variable); ok {
			i := slices.Index(q.variables, v)
			if values[i] == nil {
				values[i] = have
			}
			want = values[i]
		}
		return equal(want, have)
	})
}

func (q *query) evaluate(expressions []datalog.Expression, values []biscuit.Term) (holds bool, err error) {
	if len(expressions) == 0 {
		return true, nil
	}
	defer func() {
		if cause := recover(); cause != nil {
			holds, err = false, fmt.Errorf("the expression failed: %v", cause)
		}
	}()
	symbols := slices.Clip(q.symbols) // Shared, so an append must copy it.
	bound := make(map[datalog.Variable]*datalog.Term, len(values))
	for i, value := range values {
		bound[datalog.Variable(i)] = new(q.intern(value, &symbols))
	}
	for _, e := range expressions {
		result, err := e.Evaluate(bound, &symbols)
		if err != nil {
			return false, err
		}
		truth, ok := result.(datalog.Bool)
		if !ok {
			return false, errors.New("the expression is neither true nor false")
		}
		if !truth {
			return false, nil
		}
	}
	return true, nil
}
