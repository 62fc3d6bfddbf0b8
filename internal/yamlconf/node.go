// Package yamlconf reads YAML configuration strictly. An unknown key, a repeated
// key, a wrong type or an unset variable is an error with its file and line.
package yamlconf

import "fmt"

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

// IsNull reports whether nothing is written here.
func (n Node) IsNull() bool { return n.kind == null }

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
