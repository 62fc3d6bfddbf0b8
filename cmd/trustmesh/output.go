package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// printText writes other people's text: as it is to a file or a pipe, and
// without control characters to a terminal.
func printText(text string) error {
	if info, err := os.Stdout.Stat(); err != nil || info.Mode()&os.ModeCharDevice != 0 {
		text = printable.Text(text)
	}
	return write(os.Stdout, text)
}

func printJSON[T any](report T) error {
	compact, err := strictjson.Marshal(report)
	if err != nil {
		return err
	}
	var indented bytes.Buffer
	if err := json.Indent(&indented, compact, "", "  "); err != nil {
		return err
	}
	return printText(indented.String() + "\n")
}

func printTable(rows [][]string) error {
	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	oneLine := strings.NewReplacer("\n", " ", "\t", " ")
	for _, row := range rows {
		for i := range row {
			row[i] = oneLine.Replace(printable.Text(row[i]))
		}
		if _, err := fmt.Fprintln(table, strings.TrimRight(strings.Join(row, "\t"), "\t")); err != nil {
			return err
		}
	}
	if err := table.Flush(); err != nil {
		return err
	}
	return write(os.Stdout, out.String())
}
