// Package authoriser holds what is common to the regimes, most of all to those
// that only authorise.
package authoriser

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// TTLSeconds is short, so that a changed file soon gets past the gateway's cache.
const TTLSeconds = 2

var (
	// ErrNoCredentials answers every credential.
	ErrNoCredentials = fmt.Errorf("%w: this regime only authorises, and knows no credential", iam.ErrAuthFailure)
	// ErrNoUser answers a request to attest someone whom no authenticator described.
	ErrNoUser = fmt.Errorf("%w: no authenticator has said who the caller is", iam.ErrDenied)
)

// Known reports whether an authenticator has said who the caller is.
func Known(who iam.Identity) bool { return who.User != nil && who.User.Claims.Subject != "" }

// Decision is an answer with the usual TTL.
func Decision(allow bool) iam.Decision { return iam.Decision{Allow: allow, TTLSeconds: TTLSeconds} }

// One implements [iam.Regime.Authorise] for a regime whose AuthoriseMany decides.
func One(ctx context.Context, regime iam.Regime, who iam.Identity, check iam.Check) (iam.Decision, error) {
	decisions, err := regime.AuthoriseMany(ctx, who, []iam.Check{check})
	if err != nil {
		return iam.Decision{}, err
	}
	return decisions[0], nil
}

// Manage serves "explain", and no other operation.
func Manage(operation string, body json.RawMessage, explain func(iam.Question) iam.Explanation) (json.RawMessage, error) {
	if operation != "explain" {
		return nil, iam.ErrNotSupported
	}
	var q iam.Question
	switch err := strictjson.Unmarshal(body, &q); {
	case err != nil:
		return nil, iam.Errorf(iam.InvalidArgument, "the question is not valid: %v", err)
	case q.User.Subject == "" && q.User.Email == "":
		return nil, iam.Errorf(iam.InvalidArgument, "say whom to ask about, in user.sub or user.email")
	case q.Capability == "":
		return nil, iam.Errorf(iam.InvalidArgument, "say what to ask about, in capability")
	}
	return strictjson.Marshal(explain(q))
}

// Stale is the reason to give first when the files on disk are not those in force.
func Stale(fault error) []string {
	if fault == nil {
		return nil
	}
	return []string{fmt.Sprintf("The last good version is in force, because the one on disk is not usable: %v.", fault)}
}

// LowerEmail is an address in the form in which it is compared. The Kelvin sign
// and the dotted İ stay, or an address with one would pass for an ASCII address.
func LowerEmail(email string) string {
	return strings.Map(func(r rune) rune {
		if lower := unicode.ToLower(r); r < utf8.RuneSelf || lower >= utf8.RuneSelf {
			return lower
		}
		return r
	}, email)
}

// SettingError is a fault in a setting that shows only once the files are read.
type SettingError struct {
	// Keys lead to the setting in the authorization_service block.
	Keys []string
	Err  error
}

func (e *SettingError) Error() string { return strings.Join(e.Keys, ".") + ": " + e.Err.Error() }
func (e *SettingError) Unwrap() error { return e.Err }
