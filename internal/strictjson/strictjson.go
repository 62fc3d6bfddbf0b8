// Package strictjson is the project's one JSON reader and writer. Unlike
// encoding/json it matches names by exact case and refuses repeated names and
// invalid UTF-8, so two readers of one signed document cannot disagree.
package strictjson

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// MaxDepth is the deepest nesting of objects and arrays that is read.
const MaxDepth = 128

var (
	// ErrTooDeep reports nesting past MaxDepth.
	ErrTooDeep = fmt.Errorf("JSON is nested more than %d levels deep", MaxDepth)
	// ErrSyntax marks input that is not JSON, as opposed to JSON of the wrong shape.
	ErrSyntax = errors.New("invalid JSON")
)

// Unmarshal reads data into out, skipping unknown names. Its errors say where
// the fault is but never quote a value, because values may be secrets.
func Unmarshal[T any](data []byte, out *T) error {
	if TooDeep(data) {
		return ErrTooDeep
	}
	err := json.Unmarshal(data, out)
	if err == nil {
		return nil
	}
	if _, ok := errors.AsType[*json.SemanticError](err); ok {
		// Reading stopped there, and what follows may not be JSON at all.
		err = cmp.Or(json.Unmarshal(data, new(jsontext.Value)), err)
	}
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		if errors.Is(err, jsontext.ErrDuplicateName) {
			return fmt.Errorf("%w: the name at %.80q is repeated", ErrSyntax, syntax.JSONPointer)
		}
		return fmt.Errorf("%w near byte %d", ErrSyntax, syntax.ByteOffset)
	}
	if semantic, ok := errors.AsType[*json.SemanticError](err); ok && semantic.JSONPointer != "" {
		return fmt.Errorf("the value at %.80q has the wrong type or form", semantic.JSONPointer)
	}
	return errors.New("the JSON value has the wrong type")
}

// Marshal writes v compactly with map keys in order. Invalid UTF-8 in a
// string becomes U+FFFD.
func Marshal[T any](v T) ([]byte, error) {
	return json.Marshal(v, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
}

// TooDeep reports whether data nests past MaxDepth. It does not validate data.
func TooDeep(data []byte) bool { return DeeperThan(data, MaxDepth) }

// DeeperThan is TooDeep for JSON that will be put inside other JSON.
func DeeperThan(data []byte, limit int) bool {
	if bytes.Count(data, []byte{'{'})+bytes.Count(data, []byte{'['}) <= limit {
		return false
	}
	depth, inString := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case inString && c == '\\':
			i++
		case c == '"':
			inString = !inString
		case inString:
		case c == '{' || c == '[':
			if depth++; depth > limit {
				return true
			}
		case c == '}' || c == ']':
			depth--
		}
	}
	return false
}

// IsNull reports whether a raw value is absent or null.
func IsNull(raw []byte) bool { return len(raw) == 0 || string(raw) == "null" }
