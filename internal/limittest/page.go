package limittest

import (
	"fmt"
	"go/constant"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// Row is one limit, as docs/limits.md states it.
type Row struct {
	What  string
	Value int
	// Least marks a minimum.
	Least bool
	// Words are the code spans under "Past it".
	Words []string
}

var (
	amount     = regexp.MustCompile(`^(at least )?([\d,]+)(?: (KiB|MiB|bytes|characters|levels))?$`)
	codeSpan   = regexp.MustCompile("`([^`]+)`")
	identifier = regexp.MustCompile(`[A-Za-z]+`)
	units      = map[string]int{"KiB": 1 << 10, "MiB": 1 << 20}
)

// Root is the checkout that the test runs in.
func Root() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", fmt.Errorf("no folder above the test's holds go.mod: %w", err)
}

func read(path string) (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	text, err := os.ReadFile(filepath.Join(root, path))
	return string(text), err
}

// Rows returns the rows of every table of limits in docs/limits.md, by name.
func Rows() (map[string]Row, error) {
	page, err := read("docs/limits.md")
	rows, inTable := map[string]Row{}, false
	for line := range strings.Lines(page) {
		switch cells := strings.Split(strings.TrimSpace(line), "|"); {
		case strings.HasPrefix(line, "| What | Limit |"):
			inTable = true
		case !strings.HasPrefix(line, "|"):
			inTable = false
		case inTable && !strings.HasPrefix(line, "|---"):
			row, err := parseRow(cells)
			if _, repeated := rows[row.What]; err != nil || repeated {
				return nil, fmt.Errorf("docs/limits.md: this row needs a name of its own, one number, a setting and an outcome: %s", line)
			}
			rows[row.What] = row
		}
	}
	return rows, err
}

func parseRow(cells []string) (Row, error) {
	if len(cells) != len("|||||")+1 {
		return Row{}, strconv.ErrSyntax
	}
	match := amount.FindStringSubmatch(strings.TrimSpace(cells[2]))
	if match == nil {
		return Row{}, strconv.ErrSyntax
	}
	number, err := strconv.Atoi(strings.ReplaceAll(match[2], ",", ""))
	row := Row{What: strings.TrimSpace(cells[1]), Value: number * max(1, units[match[3]]), Least: match[1] != ""}
	for _, span := range codeSpan.FindAllStringSubmatch(cells[4], -1) {
		row.Words = append(row.Words, span[1])
	}
	return row, err
}

// constantIn evaluates an expression over a file's constants, such as
// "agent/limits.go maxTurns" or "iam/revocation/limits.go maxEntries-reservedEntries".
func constantIn(name string) (int, error) {
	path, expression, _ := strings.Cut(name, " ")
	source, err := read(path)
	if err != nil {
		return 0, err
	}
	expression = identifier.ReplaceAllStringFunc(expression, func(name string) string {
		if match := regexp.MustCompile(`(?m)^\s*` + name + ` += ([^/\n]+)`).FindStringSubmatch(source); match != nil {
			return "(" + match[1] + ")"
		}
		return name // Eval reports it.
	})
	result, err := types.Eval(token.NewFileSet(), nil, token.NoPos, expression)
	if err != nil {
		return 0, err
	}
	value, _ := constant.Int64Val(result.Value)
	return int(value), nil
}
