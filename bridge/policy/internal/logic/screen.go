package logic

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/datalog"
)

const (
	maxPredicates = 16
	maxOps        = 256
	maxSetSize    = 256
	lastDate      = 253402300799 // The end of the year 9999.
)

var (
	unaryOps = map[biscuit.UnaryOp]datalog.UnaryOp{
		biscuit.UnaryNegate: {UnaryOpFunc: datalog.Negate{}},
		biscuit.UnaryParens: {UnaryOpFunc: datalog.Parens{}},
		biscuit.UnaryLength: {UnaryOpFunc: datalog.Length{}},
	}
	binaryOps = map[biscuit.BinaryOp]datalog.BinaryOp{
		biscuit.BinaryLessThan:       {BinaryOpFunc: datalog.LessThan{}},
		biscuit.BinaryLessOrEqual:    {BinaryOpFunc: datalog.LessOrEqual{}},
		biscuit.BinaryGreaterThan:    {BinaryOpFunc: datalog.GreaterThan{}},
		biscuit.BinaryGreaterOrEqual: {BinaryOpFunc: datalog.GreaterOrEqual{}},
		biscuit.BinaryEqual:          {BinaryOpFunc: datalog.Equal{}},
		biscuit.BinaryContains:       {BinaryOpFunc: datalog.Contains{}},
		biscuit.BinaryPrefix:         {BinaryOpFunc: datalog.Prefix{}},
		biscuit.BinarySuffix:         {BinaryOpFunc: datalog.Suffix{}},
		biscuit.BinaryRegex:          {BinaryOpFunc: datalog.Regex{}},
		biscuit.BinaryAdd:            {BinaryOpFunc: datalog.Add{}},
		biscuit.BinarySub:            {BinaryOpFunc: datalog.Sub{}},
		biscuit.BinaryMul:            {BinaryOpFunc: datalog.Mul{}},
		biscuit.BinaryDiv:            {BinaryOpFunc: datalog.Div{}},
		biscuit.BinaryAnd:            {BinaryOpFunc: datalog.And{}},
		biscuit.BinaryOr:             {BinaryOpFunc: datalog.Or{}},
		biscuit.BinaryIntersection:   {BinaryOpFunc: datalog.Intersection{}},
		biscuit.BinaryUnion:          {BinaryOpFunc: datalog.Union{}},
	}

	errMalformed = errors.New("an expression lacks an operand or an operator")
)

// query is a rule with its expressions in the form that the library evaluates.
type query struct {
	biscuit.Rule
	variables []biscuit.Variable // The index is the variable's number.
	compiled  []datalog.Expression
	symbols   datalog.SymbolTable
}

// NewFact screens a fact.
func NewFact(p biscuit.Predicate) (Statement, error) {
	return Statement{Kind: Fact, Head: p}, new(query).screenTerms(p.IDs...)
}

func newStatement(kind Kind, rules ...biscuit.Rule) (Statement, error) {
	s := Statement{Kind: kind, queries: make([]query, len(rules))}
	for i, rule := range rules {
		if kind == Rule {
			s.Head = rule.Head
		} else {
			rule.Head = biscuit.Predicate{Name: "query"}
		}
		s.queries[i].Rule = rule
		if err := s.queries[i].compile(); err != nil {
			return Statement{}, err
		}
	}
	return s, nil
}

func (q *query) compile() error {
	if len(q.Body) > maxPredicates {
		return fmt.Errorf("a rule joins %d facts, and the limit is %d", len(q.Body), maxPredicates)
	}
	for _, p := range q.Body {
		for _, term := range p.IDs {
			if v, ok := term.(biscuit.Variable); ok && !slices.Contains(q.variables, v) {
				q.variables = append(q.variables, v)
			}
		}
		if err := q.screenTerms(p.IDs...); err != nil {
			return err
		}
	}
	for _, e := range q.Expressions {
		compiled, err := q.compileExpression(e)
		if err != nil {
			return err
		}
		q.compiled = append(q.compiled, compiled)
	}
	return q.screenTerms(q.Head.IDs...)
}

func (q *query) compileExpression(e biscuit.Expression) (datalog.Expression, error) {
	if len(e) > maxOps {
		return nil, fmt.Errorf("an expression has %d parts, and the limit is %d", len(e), maxOps)
	}
	compiled, depth := make(datalog.Expression, len(e)), 0
	for i, op := range e {
		known := false
		switch op := op.(type) {
		case biscuit.Value:
			if err := q.screenTerms(op.Term); err != nil {
				return nil, err
			}
			compiled[i], known = datalog.Value{ID: q.intern(op.Term, &q.symbols)}, true
			depth++
		case biscuit.UnaryOp:
			compiled[i], known = unaryOps[op]
		case biscuit.BinaryOp:
			compiled[i], known = binaryOps[op]
			depth--
		}
		if !known || depth < 1 {
			return nil, errMalformed
		}
	}
	if depth != 1 {
		return nil, errMalformed
	}
	return compiled, nil
}

func (q *query) screenTerms(terms ...biscuit.Term) error {
	for _, term := range terms {
		switch t := term.(type) {
		case nil: // The parser drops its error for a bad term inside an expression.
			return errors.New("a value cannot be read: write a real date with its zone, as in 2030-01-01T00:00:00Z, and no {parameter}")
		case biscuit.Variable:
			if !slices.Contains(q.variables, t) {
				return fmt.Errorf("no fact gives $%.40s a value", string(t))
			}
		case biscuit.Date:
			if at := time.Time(t).Unix(); at < 0 || at > lastDate {
				return errors.New("a date must lie between the years 1970 and 9999")
			}
		case biscuit.Set:
			if len(t) > maxSetSize {
				return fmt.Errorf("a set has %d members, and the limit is %d", len(t), maxSetSize)
			}
			if err := q.screenTerms(t...); err != nil {
				return err
			}
			// The library uses members as map keys, and panics on these.
			if slices.ContainsFunc(t, func(member biscuit.Term) bool {
				kind := member.Type()
				return kind == biscuit.TermTypeBytes || kind == biscuit.TermTypeSet || kind == biscuit.TermTypeVariable
			}) {
				return errors.New("a set may hold only strings, numbers, dates and booleans")
			}
		}
	}
	return nil
}

func (q *query) intern(term biscuit.Term, symbols *datalog.SymbolTable) datalog.Term {
	switch t := term.(type) {
	case biscuit.Variable:
		return datalog.Variable(slices.Index(q.variables, t)) //nolint:gosec // The screen has found it.
	case biscuit.String:
		return symbols.Insert(string(t))
	case biscuit.Integer:
		return datalog.Integer(t)
	case biscuit.Date:
		return datalog.Date(time.Time(t).Unix()) //nolint:gosec // The screen refuses dates before 1970.
	case biscuit.Bytes:
		return datalog.Bytes(t)
	case biscuit.Set:
		set := make(datalog.Set, len(t))
		for i, member := range t {
			set[i] = q.intern(member, symbols)
		}
		return set
	}
	return datalog.Bool(term == biscuit.Bool(true))
}

// Vocabulary holds an example of the terms of each fact whose form is known.
type Vocabulary map[string][]biscuit.Term

// Vet finds what would make a statement fail, or silently never match: a bad
// regular expression, and a known fact used with the wrong number or type of terms.
func (v Vocabulary) Vet(s Statement) error {
	for _, q := range s.queries {
		values := make([]biscuit.Term, len(q.variables))
		for _, p := range q.Body {
			example, known := v[p.Name]
			if known && !slices.EqualFunc(p.IDs, example, func(term, like biscuit.Term) bool {
				if name, ok := term.(biscuit.Variable); ok {
					values[slices.Index(q.variables, name)] = like
					return true
				}
				return term.Type() == like.Type()
			}) {
				return fmt.Errorf("%s can never match: that fact has the form %s", Format(p), Format(biscuit.Predicate{Name: p.Name, IDs: example}))
			}
		}
		if err := q.vetPatterns(); err != nil {
			return err
		}
		if slices.Contains(values, nil) {
			continue
		}
		for i, e := range q.Expressions {
			if _, err := q.evaluate(q.compiled[i:i+1], values); err != nil {
				return fmt.Errorf("%s cannot be evaluated: check the types of its values (%w)", formatExpression(e), err)
			}
		}
	}
	return nil
}

func (q *query) vetPatterns() error {
	ops := slices.Concat(q.Expressions...)
	for i, op := range ops {
		if kind, _ := op.(biscuit.BinaryOp); kind != biscuit.BinaryRegex {
			continue
		}
		operand, _ := ops[i-1].(biscuit.Value)
		if pattern, ok := operand.Term.(biscuit.String); ok {
			if _, err := regexp.Compile(string(pattern)); err != nil {
				return err
			}
		}
	}
	return nil
}
