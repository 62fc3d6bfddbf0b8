package yamlconf

import (
	"errors"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v4"
)

const tooDeep = "the nesting is deeper than %d"

// forbidden is what YAML allows nowhere, and the library refuses without a position.
var forbidden = regexp.MustCompile(`[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\x{fffe}\x{ffff}]`)

var joinedKey = regexp.MustCompile(`^ *[\w-]+:\S`)

// hints are tried in order on the line at fault.
var hints = []struct {
	sign *regexp.Regexp
	fix  string
}{
	{regexp.MustCompile("^ *```"), "remove the Markdown fence"},
	{regexp.MustCompile(`^ *\t`), "indent with spaces, not tabs"},
	{regexp.MustCompile(`[\x{a0}\x{202f}\x{3000}]`), "the line has a no-break or wide space: type a plain one"},
	{regexp.MustCompile(`[{[].*[^"']\$\{`), "inside {…} or […], put a value with ${VAR} in quotes"},
	{regexp.MustCompile(`[ [,]\*($|[^\w"'])`), `write * in quotes: "*"`},
	{regexp.MustCompile(`"[^"]*\\[^"]*"`), `inside "…" write a backslash twice, or use '…'`},
	{joinedKey, "put a space after the colon"},
}

// syntaxError quotes nothing from the file, which may hold a secret.
func syntaxError(file, text string, err error) error {
	at := Node{file: file, line: 1}
	fault, ok := errors.AsType[*yaml.LoadError](err)
	if found := forbidden.FindStringIndex(text); found != nil {
		at.line += strings.Count(text[:found[0]], "\n")
		return at.Errorf("this line has a control character: remove it")
	} else if !ok {
		return at.Errorf("this is not YAML")
	}
	// An unclosed quote or bracket shows lines later, so point at where it opens.
	if at.line = max(1, fault.Mark.Line); fault.ContextMark.Line > 0 && !strings.HasPrefix(fault.ContextMsg, "while parsing a block") {
		at.line = fault.ContextMark.Line
	}
	problem := strings.TrimSpace(fault.Message + " " + fault.ContextMsg)
	switch {
	case strings.Contains(fault.Message, "cannot start any token"):
		problem = "a value cannot start with this character"
	case strings.Contains(fault.Message, "max depth"):
		return at.Errorf(tooDeep, maxDepth)
	case strings.Contains(fault.Message, "anchor"):
		return at.Errorf("this alias has no anchor above it: write a text that starts with * in quotes")
	}
	lines := strings.Split(text, "\n")
	at.line = blame(lines, min(at.line, len(lines)))
	return at.Errorf("%s: %s", problem, hint(lines[at.line-1]))
}

// blame looks at the line before as well: as the first of its block, "key:value"
// is a valid text, and only what follows it is an error.
func blame(lines []string, line int) int {
	for before := line - 1; before > 0; before-- {
		if text := strings.TrimSpace(lines[before-1]); joinedKey.MatchString(text) {
			return before
		} else if text != "" && text[0] != '#' {
			break
		}
	}
	return line
}

func hint(line string) string {
	for _, h := range hints {
		if h.sign.MatchString(line) {
			return h.fix
		}
	}
	return "check the indentation, quotes and brackets here, and put a text with punctuation in quotes"
}
