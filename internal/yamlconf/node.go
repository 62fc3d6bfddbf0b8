// Package yamlconf reads YAML configuration strictly. An unknown key, a repeated
// key, a wrong type or an unset variable is an error with its file and line.
package yamlconf

import (
	"errors"
	"fmt"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"

	"github.com/trustmesh/trustmesh/internal/textfile"
)

const (
	maxFileBytes = 8 << 20
	maxDepth     = 32
	// Aliases share their nodes, so a small file could describe a huge document.
	maxNodes = 2_000_000
)

// Error is a fault at a place in a file.
type Error struct {
	File string
	Line int
	Err  error
}

func (e *Error) Error() string { return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err) }
func (e *Error) Unwrap() error { return e.Err }

type kind int

const (
	null kind = iota
	scalar
	list
	mapping
)

// Node is a value and where it stands. A field of this type is left undecoded.
type Node struct {
	file  string
	line  int
	kind  kind
	text  string
	items []Node
	pairs []pair
	size  int
}

type pair struct {
	key   string
	line  int
	value Node
}

// Errorf returns an error at the node's line.
func (n Node) Errorf(format string, args ...any) error {
	return &Error{n.file, n.line, fmt.Errorf(format, args...)}
}

// Line is the node's line in its file.
func (n Node) Line() int { return n.line }

// Has reports whether a mapping has a key.
func (n Node) Has(key string) bool {
	_, ok := n.find(key)
	return ok
}

// At follows keys as far as they exist, to place an error.
func (n Node) At(keys ...string) Node {
	for _, key := range keys {
		p, ok := n.find(key)
		if !ok {
			break
		}
		n = p.value
		n.line = p.line
	}
	return n
}

func (n Node) find(key string) (pair, bool) {
	for _, p := range n.pairs {
		if p.key == key {
			return p, true
		}
	}
	return pair{}, false
}

// Read parses a file.
func Read(path string) (Node, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return Node{}, err
	}
	return Parse(path, text)
}

// Parse reads one YAML document; file names it in errors.
func Parse(file, text string) (Node, error) {
	c := converter{file: file, anchors: map[string]Node{}}
	root := Node{file: file, line: 1}
	tokens := lexer.Tokenize(text)
	if err := c.checkDepth(tokens); err != nil {
		return root, err
	}
	parsed, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		// The library's own text would quote the line, which may hold a secret.
		return root, c.at(syntax.GetToken()).Errorf("%s%s", syntax.GetMessage(), syntaxHint(text, syntax.GetToken().Position.Line))
	} else if err != nil {
		return root, root.Errorf("this is not YAML")
	}
	for _, document := range parsed.Docs {
		if _, directive := document.Body.(*ast.DirectiveNode); directive || document.Body == nil {
			continue
		}
		if root.kind != null {
			return root, c.at(document.Body.GetToken()).Errorf("a second document starts here: remove the `---` above")
		}
		if root, err = c.convert(document.Body, 0); err != nil {
			return root, err
		}
	}
	return root, nil
}

func syntaxHint(text string, line int) string {
	lines := strings.Split(text, "\n")
	switch at := lines[max(0, min(line, len(lines))-1)]; {
	case strings.Contains(at, "\t"):
		return " (indent with spaces, not tabs)"
	case strings.Contains(at, "${"):
		return " (inside {…} or […], put a value with ${VAR} in quotes)"
	case strings.Contains(at, "*"):
		return ` (write * in quotes: "*")`
	}
	return ""
}

type converter struct {
	file    string
	anchors map[string]Node
}

func (c converter) at(t *token.Token) Node {
	if t == nil {
		return Node{file: c.file, line: 1, size: 1}
	}
	return Node{file: c.file, line: t.Position.Line, size: 1}
}

// checkDepth comes before the parser, whose time grows faster than the nesting.
func (c converter) checkDepth(tokens token.Tokens) error {
	depth, entries := 0, 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			depth++
		case token.SequenceEndType, token.MappingEndType:
			depth--
		}
		if entries++; t.Type != token.SequenceEntryType {
			entries = 0
		}
		if depth+entries > maxDepth {
			return c.at(t).Errorf("the nesting is deeper than %d", maxDepth)
		}
	}
	return nil
}

func (c converter) convert(in ast.Node, depth int) (n Node, err error) {
	if in == nil {
		return c.at(nil), nil
	}
	if n = c.at(in.GetToken()); depth > maxDepth {
		return n, n.Errorf("the nesting is deeper than %d", maxDepth)
	}
	switch in := in.(type) {
	case *ast.NullNode:
	case *ast.LiteralNode:
		n.kind, n.text = scalar, in.Value.Value
	case *ast.AnchorNode:
		n, err = c.convert(in.Value, depth)
		c.anchors[in.Name.GetToken().Value] = n
	case *ast.AliasNode:
		target, ok := c.anchors[in.Value.GetToken().Value]
		if !ok {
			return n, n.Errorf(`this alias has no anchor above it (write a text that starts with * in quotes: "*")`)
		}
		n = target
	case *ast.SequenceNode:
		n.kind = list
		for _, value := range in.Values {
			item, err := c.convert(value, depth+1)
			if err != nil {
				return n, err
			}
			n.items, n.size = append(n.items, item), n.size+item.size
		}
	case *ast.MappingNode:
		err = c.fill(&n, in.Values, depth)
	case *ast.MappingValueNode:
		err = c.fill(&n, []*ast.MappingValueNode{in}, depth)
	case *ast.TagNode:
		err = n.Errorf("YAML tags are not supported: put a text in quotes instead")
	case ast.ScalarNode: // As written, so that 007 and 1.10 stay what they are.
		n.kind, n.text = scalar, in.GetToken().Value
	default:
		err = n.Errorf("this kind of YAML is not supported")
	}
	if err == nil && n.size > maxNodes {
		err = n.Errorf("the document has more than %d values", maxNodes)
	}
	return n, err
}

func (c converter) fill(n *Node, values []*ast.MappingValueNode, depth int) error {
	n.kind = mapping
	lines := map[string]int{}
	var merged []pair
	for _, v := range values {
		key := c.at(v.Key.GetToken())
		key.text = v.Key.GetToken().Value
		if first, repeated := lines[key.text]; repeated {
			return key.Errorf("the key %.60q is repeated: it is already on line %d", key.text, first)
		}
		lines[key.text] = key.line
		value, err := c.convert(v.Value, depth+1)
		if err != nil {
			return err
		}
		if n.size += value.size; !v.Key.IsMergeKey() {
			n.pairs = append(n.pairs, pair{key.text, key.line, value})
			continue
		}
		for _, source := range append(value.items, value) {
			if source.kind == scalar {
				return key.Errorf("<< takes a mapping, or a list of them")
			}
			merged = append(merged, source.pairs...)
		}
	}
	for _, p := range merged {
		if _, set := lines[p.key]; !set {
			n.pairs, lines[p.key] = append(n.pairs, p), p.line
		}
	}
	return nil
}
