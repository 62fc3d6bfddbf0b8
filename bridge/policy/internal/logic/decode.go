package logic

import (
	"errors"
	"fmt"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/datalog"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
)

var (
	wireUnary = map[pb.OpUnary_Kind]biscuit.UnaryOp{
		pb.OpUnary_Negate: biscuit.UnaryNegate, pb.OpUnary_Parens: biscuit.UnaryParens, pb.OpUnary_Length: biscuit.UnaryLength,
	}
	wireBinary = map[pb.OpBinary_Kind]biscuit.BinaryOp{
		pb.OpBinary_LessThan: biscuit.BinaryLessThan, pb.OpBinary_LessOrEqual: biscuit.BinaryLessOrEqual,
		pb.OpBinary_GreaterThan: biscuit.BinaryGreaterThan, pb.OpBinary_GreaterOrEqual: biscuit.BinaryGreaterOrEqual,
		pb.OpBinary_Equal: biscuit.BinaryEqual, pb.OpBinary_Contains: biscuit.BinaryContains,
		pb.OpBinary_Prefix: biscuit.BinaryPrefix, pb.OpBinary_Suffix: biscuit.BinarySuffix, pb.OpBinary_Regex: biscuit.BinaryRegex,
		pb.OpBinary_Add: biscuit.BinaryAdd, pb.OpBinary_Sub: biscuit.BinarySub,
		pb.OpBinary_Mul: biscuit.BinaryMul, pb.OpBinary_Div: biscuit.BinaryDiv,
		pb.OpBinary_And: biscuit.BinaryAnd, pb.OpBinary_Or: biscuit.BinaryOr,
		pb.OpBinary_Intersection: biscuit.BinaryIntersection, pb.OpBinary_Union: biscuit.BinaryUnion,
	}
)

// Decoder reads the blocks of one token, in order. A block sees its own symbols
// and earlier ones, so a later block cannot give meaning to an earlier one.
type Decoder struct {
	symbols []string
	err     error
}

// Block returns a block's statements, screened.
func (d *Decoder) Block(block *pb.Block) ([]Statement, error) {
	d.symbols = append(d.symbols, block.GetSymbols()...)
	statements := make([]Statement, 0, len(block.GetFactsV2())+len(block.GetRulesV2())+len(block.GetChecksV2()))
	add := func(s Statement, err error) {
		statements = append(statements, s)
		d.fail(err)
	}
	for _, fact := range block.GetFactsV2() {
		add(NewFact(d.predicate(fact.GetPredicate())))
	}
	for _, rule := range block.GetRulesV2() {
		add(newStatement(Rule, d.rules(rule)...))
	}
	for _, check := range block.GetChecksV2() {
		add(newStatement(Check, d.rules(check.GetQueries()...)...))
	}
	return statements, d.err
}

func (d *Decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *Decoder) symbol(index uint64) string {
	const firstOwn = 1024
	switch {
	case index < uint64(len(datalog.DEFAULT_SYMBOLS)):
		return datalog.DEFAULT_SYMBOLS[index]
	case index >= firstOwn && index-firstOwn < uint64(len(d.symbols)):
		return d.symbols[index-firstOwn]
	}
	d.fail(fmt.Errorf("symbol %d is not defined", index))
	return ""
}

func (d *Decoder) rules(wire ...*pb.RuleV2) []biscuit.Rule {
	rules := make([]biscuit.Rule, len(wire))
	for i, w := range wire {
		rules[i].Head = d.predicate(w.GetHead())
		for _, p := range w.GetBody() {
			rules[i].Body = append(rules[i].Body, d.predicate(p))
		}
		for _, e := range w.GetExpressions() {
			rules[i].Expressions = append(rules[i].Expressions, d.expression(e))
		}
	}
	return rules
}

// expression leaves an unknown operator undefined, for the screen to refuse.
func (d *Decoder) expression(wire *pb.ExpressionV2) biscuit.Expression {
	e := make(biscuit.Expression, len(wire.GetOps()))
	for i, op := range wire.GetOps() {
		switch op := op.GetContent().(type) {
		case *pb.Op_Value:
			e[i] = biscuit.Value{Term: d.term(op.Value)}
		case *pb.Op_Unary:
			e[i] = wireUnary[op.Unary.GetKind()]
		case *pb.Op_Binary:
			e[i] = wireBinary[op.Binary.GetKind()]
		}
	}
	return e
}

func (d *Decoder) predicate(wire *pb.PredicateV2) biscuit.Predicate {
	return biscuit.Predicate{Name: d.symbol(wire.GetName()), IDs: d.terms(wire.GetTerms())}
}

func (d *Decoder) terms(wire []*pb.TermV2) []biscuit.Term {
	terms := make([]biscuit.Term, len(wire))
	for i, w := range wire {
		terms[i] = d.term(w)
	}
	return terms
}

func (d *Decoder) term(wire *pb.TermV2) biscuit.Term {
	switch t := wire.GetContent().(type) {
	case *pb.TermV2_Variable:
		return biscuit.Variable(d.symbol(uint64(t.Variable)))
	case *pb.TermV2_Integer:
		return biscuit.Integer(t.Integer)
	case *pb.TermV2_String_:
		return biscuit.String(d.symbol(t.String_))
	case *pb.TermV2_Date:
		return biscuit.Date(time.Unix(int64(min(t.Date, lastDate+1)), 0))
	case *pb.TermV2_Bytes:
		return biscuit.Bytes(t.Bytes)
	case *pb.TermV2_Bool:
		return biscuit.Bool(t.Bool)
	case *pb.TermV2_Set:
		return biscuit.Set(d.terms(t.Set.GetSet()))
	}
	d.fail(errors.New("a term is of an unknown type"))
	return biscuit.Bool(false)
}
