package database

import (
	"strconv"
	"strings"
)

// Filter is a WHERE clause and its parameters. Only constants go into the text.
type Filter struct {
	Text   string
	Values []any
}

// Where starts a filter. Each ? in the condition stands for one of the values.
func Where(condition string, values ...any) *Filter {
	f := &Filter{}
	f.add(" WHERE ", condition, values)
	return f
}

// And adds a condition.
func (f *Filter) And(condition string, values ...any) { f.add(" AND ", condition, values) }

func (f *Filter) add(word, condition string, values []any) {
	for _, value := range values {
		f.Values = append(f.Values, value)
		condition = strings.Replace(condition, "?", "$"+strconv.Itoa(len(f.Values)), 1)
	}
	f.Text += word + condition
}
