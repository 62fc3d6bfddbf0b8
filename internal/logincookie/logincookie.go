// Package logincookie keeps a credential in cookies. Browsers drop a cookie over
// 4 KB, so a longer credential goes on in NAME_1, NAME_2 and so on.
package logincookie

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// Name is the cookie that holds a gateway's credential, or the start of it.
const Name = "access_token"

const (
	partBytes = 3800 // leaves room for the name and the attributes
	maxParts  = 6
)

// Read returns the request's credential, or "".
func Read(r *http.Request) string { return ReadNamed(r, Name) }

// ReadNamed returns what [Write] stored under a name, or "".
func ReadNamed(r *http.Request, name string) string {
	var value strings.Builder
	for i := range maxParts {
		part, err := r.Cookie(partName(name, i))
		if err != nil {
			break
		}
		value.WriteString(part.Value)
		if len(part.Value) != partBytes {
			break
		}
	}
	return value.String()
}

// Fits reports a value that is too long for [Write].
func Fits(value string) error {
	if limit := partBytes * maxParts; len(value) > limit {
		return fmt.Errorf("the credential has %d bytes, and cookies hold %d: have the provider send fewer groups", len(value), limit)
	}
	return nil
}

// Write sets a cookie whose value [Fits], and removes the parts that it does not
// need. An empty value removes them all.
func Write(w http.ResponseWriter, cookie http.Cookie) {
	rest := cookie.Value
	for i := range maxParts {
		part, size := cookie, min(len(rest), partBytes) //nolint:gosec // The caller sets the attributes.
		part.Name, part.Value, rest = partName(cookie.Name, i), rest[:size], rest[size:]
		if size == 0 {
			part.MaxAge = -1
		}
		http.SetCookie(w, &part)
	}
}

func partName(name string, i int) string {
	if i == 0 {
		return name
	}
	return name + "_" + strconv.Itoa(i)
}
