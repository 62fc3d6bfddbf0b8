package logic

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"

	"github.com/biscuit-auth/biscuit-go/v2/parser"
)

const (
	maxStatementBytes = 8192
	maxNesting        = 32
)

var (
	grammar = sync.OnceValue(parser.New)
	lexeme  = regexp.MustCompile(`"[^"]*"|//[^\n]*|[^"/;()\[\]]+|.`)
	keyword = regexp.MustCompile(`^(check|allow|deny)\s+if\b`)
)

// Parse reads and screens statements. The last semicolon is optional.
func Parse(text string) ([]Statement, error) {
	sources, err := split(text)
	if err != nil {
		return nil, err
	}
	if len(sources) == 0 {
		return nil, errors.New("there is no statement here: write one or remove the item")
	}
	statements := make([]Statement, len(sources))
	for i, source := range sources {
		if statements[i], err = parseOne(source); err != nil {
			return nil, fmt.Errorf("in `%.120s`: %w", source, err)
		}
	}
	return statements, nil
}

func split(text string) (sources []string, err error) {
	var current strings.Builder
	depth := 0
	for _, part := range append(lexeme.FindAllString(text, -1), ";") {
		switch part {
		case "(", "[":
			depth++
		case ")", "]":
			depth = max(depth-1, 0)
		case ";":
			if source := strings.TrimSpace(current.String()); source != "" {
				sources = append(sources, source)
			}
			current.Reset()
			continue
		}
		if !strings.HasPrefix(part, "//") {
			current.WriteString(part)
		}
		if depth > maxNesting || current.Len() > maxStatementBytes {
			return nil, fmt.Errorf("a statement may have %d bytes and %d levels of brackets: split it", maxStatementBytes, maxNesting)
		}
	}
	return sources, nil
}

func parseOne(source string) (s Statement, err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("this is not valid Datalog")
		}
	}()
	// A policy is parsed as a check, since the library panics on `deny if`.
	if m := keyword.FindStringSubmatch(source); m != nil {
		check, err := grammar().Check(string(Check)+source[len(m[0]):], nil)
		if err != nil {
			return s, syntaxError(source, err)
		}
		return newStatement(Kind(m[1]+" if"), check.Queries...)
	}
	block, err := grammar().Block(source+";", nil)
	switch {
	case err != nil:
		return s, syntaxError(source, err)
	case len(block.Facts) == 1:
		return NewFact(block.Facts[0].Predicate)
	case len(block.Rules) == 1:
		return newStatement(Rule, block.Rules...)
	}
	return s, errors.New("this is no fact, rule, check or policy")
}

func syntaxError(source string, err error) error {
	switch {
	case strings.ContainsAny(source, "“”‘’'"):
		return fmt.Errorf(`%w; strings take plain double quotes (")`, err)
	case strings.Contains(source, "!=") || strings.Contains(source, "==="):
		return fmt.Errorf("%w; compare with a == b or !(a == b)", err)
	}
	return err
}
