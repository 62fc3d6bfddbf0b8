package local

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/authoriser"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

var (
	// Usernames are ASCII, so that none looks like another, and lack the ~ of an id.
	usernameForm = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@+-]{0,127}$`)
	emailForm    = regexp.MustCompile(`^[^@\s,<>]+@[^@\s,<>]+$`)
)

// storable reports whether both databases would take a text. PostgreSQL fails a
// query that holds any other, which would pass for an outage.
func storable(text string) bool {
	return len(text) <= maxLinkBytes && utf8.ValidString(text) && !strings.ContainsRune(text, 0)
}

func checkText(field, text string) error {
	if len(text) > maxTextBytes || strings.ContainsFunc(text, unicode.IsControl) {
		return iam.Errorf(iam.InvalidArgument, "%s must be one line of at most %d bytes, without control characters", field, maxTextBytes)
	}
	return nil
}

// lower leaves invalid UTF-8 as it is, or it could come to match what is stored.
func lower(text string) string {
	if !utf8.ValidString(text) {
		return text
	}
	return authoriser.LowerEmail(text)
}

// decodeRecord reads one object of a request. It refuses unknown names, since a
// misspelt "expires" or "enabled" would otherwise grant more than was meant.
func decodeRecord[T any](field string, raw json.RawMessage, known ...string) (record T, err error) {
	var members map[string]json.RawMessage
	if strictjson.IsNull(raw) || strictjson.Unmarshal(raw, &members) != nil {
		return record, iam.Errorf(iam.InvalidArgument, "the request needs the object %q", field)
	}
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if !slices.Contains(known, name) {
			return record, iam.Errorf(iam.InvalidArgument, "%s has no field %.40q: its fields are %s", field, name, strings.Join(known, ", "))
		}
	}
	if err := strictjson.Unmarshal(raw, &record); err != nil {
		return record, iam.Errorf(iam.InvalidArgument, "%s: %v", field, err)
	}
	return record, nil
}
