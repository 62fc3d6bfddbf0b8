package yamlconf

import (
	"errors"
	"io"
	"regexp"
	"strings"

	// Not goccy/go-yaml, which reads {scopes: [agent:x:delegate]} as a list of mappings.
	"go.yaml.in/yaml/v4"

	"github.com/trustmesh/trustmesh/internal/textfile"
)

const (
	maxFileBytes = 8 << 20
	maxDepth     = 32
	// Aliases share their nodes, so a small file could describe a huge document.
	maxNodes = 2_000_000
)

// Read parses a file.
func Read(path string) (Node, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return Node{}, err
	}
	return Parse(path, text)
}

// The library refuses this directive, though no scalar is typed by the version here.
var version12 = regexp.MustCompile(`(?m)^%YAML 1\.2\b`)

// Parse reads one YAML document; file names it in errors.
func Parse(file, text string) (Node, error) {
	c := converter{file: file, anchors: map[*yaml.Node]Node{}}
	root := Node{file: file, line: 1}
	decoder := yaml.NewDecoder(strings.NewReader(version12.ReplaceAllString(text, "%YAML 1.1")))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return root, nil
		} else if err != nil {
			return root, syntaxError(file, text, err)
		}
		for _, body := range document.Content {
			switch n, err := c.convert(body, 0); {
			case err != nil:
				return root, err
			case n.kind == null:
			case root.kind != null:
				return root, n.Errorf("a second document starts here: remove the `---` above")
			default:
				root = n
			}
		}
	}
}

type converter struct {
	file    string
	anchors map[*yaml.Node]Node
}

func (c converter) convert(in *yaml.Node, depth int) (n Node, err error) {
	n = Node{file: c.file, line: in.Line, size: 1}
	switch {
	case depth > maxDepth:
		err = n.Errorf(tooDeep, maxDepth)
	case in.Style&yaml.TaggedStyle != 0:
		err = n.Errorf("YAML tags are not supported: write a text that starts with ! in quotes")
	case in.Kind == yaml.AliasNode:
		target, complete := c.anchors[in.Alias]
		if !complete {
			return n, n.Errorf("this alias is inside its own anchor")
		}
		n = target
	case in.Kind == yaml.SequenceNode:
		err = c.fillList(&n, in.Content, depth)
	case in.Kind == yaml.MappingNode:
		err = c.fillMapping(&n, in.Content, depth)
	case in.ShortTag() != "!!null": // As written, so that 007 and 1.10 stay what they are.
		n.kind, n.text = scalar, in.Value
	}
	if in.Anchor != "" {
		c.anchors[in] = n
	}
	return n, err
}

// child counts as it goes, since a merge copies what it counts.
func (c converter) child(parent *Node, in *yaml.Node, depth int) (Node, error) {
	n, err := c.convert(in, depth+1)
	if parent.size += n.size; err == nil && parent.size > maxNodes {
		err = parent.Errorf("the document has more than %d values, counting each alias in full", maxNodes)
	}
	return n, err
}

func (c converter) fillList(n *Node, items []*yaml.Node, depth int) error {
	n.kind = list
	for _, in := range items {
		item, err := c.child(n, in, depth)
		if err != nil {
			return err
		}
		n.items = append(n.items, item)
	}
	return nil
}

func (c converter) fillMapping(n *Node, keysAndValues []*yaml.Node, depth int) error {
	n.kind = mapping
	lines := map[string]int{}
	var merged []pair
	for i := 0; i+1 < len(keysAndValues); i += 2 {
		key, err := c.convert(keysAndValues[i], depth+1)
		if err != nil {
			return err
		}
		value, err := c.child(n, keysAndValues[i+1], depth)
		if err != nil {
			return err
		}
		first, repeated := lines[key.text]
		lines[key.text] = key.line
		switch name, _, joined := strings.Cut(key.text, ":"); {
		case key.kind != scalar:
			return key.Errorf("a key must be a word: write a text that starts with { or [ in quotes")
		case joined && value.kind == null: // What follows the colon may be a secret.
			return key.Errorf("put a plain space after the colon of %.60q", name)
		case repeated:
			return key.Errorf("the key %.60q is repeated: it is already on line %d", key.text, first)
		case keysAndValues[i].ShortTag() != "!!merge":
			n.pairs = append(n.pairs, pair{key.text, key.line, value})
		default:
			if merged, err = mergedPairs(key, value); err != nil {
				return err
			}
		}
	}
	for _, p := range merged {
		if _, set := lines[p.key]; !set {
			n.pairs, lines[p.key] = append(n.pairs, p), p.line
		}
	}
	return nil
}

func mergedPairs(key, value Node) (pairs []pair, err error) {
	sources := value.items
	if value.kind != list {
		sources = []Node{value}
	}
	for _, source := range sources {
		if source.kind != mapping {
			return nil, key.Errorf("<< takes a mapping, or a list of them")
		}
		pairs = append(pairs, source.pairs...)
	}
	return pairs, nil
}
