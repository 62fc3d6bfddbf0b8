package iam

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/trustmesh/trustmesh/identity"
)

// Parts are the regimes that make up one. The same value may play several parts.
type Parts struct {
	// Authenticators are asked in order, until one knows the credential.
	Authenticators []Regime
	// Authoriser decides and attests, and is asked first to manage.
	Authoriser Regime
	// Manager, if set, gets the operations that the authoriser does not support.
	Manager Regime
}

// Combine returns a regime in which any authenticator works with any authoriser.
// The regimes must be comparable, as pointers are.
//
// An authenticator that is not the authoriser says who the user is: in
// [Identity.User] or, failing that, through Attest.
func Combine(parts Parts) Regime { return &combined{parts} }

type combined struct{ Parts }

// Authenticate reports a failure only if every authenticator could answer: one
// that is away might have known the credential.
func (c *combined) Authenticate(ctx context.Context, credential string) (Identity, error) {
	refusals, faults := []error{ErrAuthFailure}, []error(nil)
	for _, authenticator := range c.Authenticators {
		who, err := authenticator.Authenticate(ctx, credential)
		if err == nil && authenticator != c.Authoriser && who.User == nil {
			who.User, err = describe(ctx, authenticator, who)
		}
		switch {
		case err == nil:
			return who, nil
		case errors.Is(err, ErrAuthFailure):
			refusals = append(refusals, err)
		default:
			faults = append(faults, err)
		}
		if errors.Is(err, ErrFinal) {
			break
		}
	}
	if len(faults) > 0 {
		return Identity{}, errors.Join(faults...)
	}
	return Identity{}, errors.Join(refusals[min(1, len(refusals)-1):]...)
}

// ErrFinal is wrapped beside [ErrAuthFailure] to say that the credential is this
// authenticator's own kind, so that [Combine] shows it to no other.
var ErrFinal = errors.New("no other authenticator may see it")

func describe(ctx context.Context, authenticator Regime, who Identity) (*User, error) {
	claims, err := authenticator.Attest(ctx, who, nil)
	if errors.Is(err, ErrDenied) {
		err = fmt.Errorf("%w: %v", ErrAuthFailure, err) //nolint:errorlint // It is no longer a denial.
	}
	claims.Scopes = nil
	return &User{Claims: claims}, err
}

func (c *combined) Authorise(ctx context.Context, who Identity, check Check) (Decision, error) {
	return c.Authoriser.Authorise(ctx, who, check)
}

func (c *combined) AuthoriseMany(ctx context.Context, who Identity, checks []Check) ([]Decision, error) {
	return c.Authoriser.AuthoriseMany(ctx, who, checks)
}

func (c *combined) Attest(ctx context.Context, who Identity, flows []Resource) (identity.Claims, error) {
	return c.Authoriser.Attest(ctx, who, flows)
}

func (c *combined) Manage(ctx context.Context, who Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	result, err := c.Authoriser.Manage(ctx, who, operation, body)
	if errors.Is(err, ErrNotSupported) && c.Manager != nil && c.Manager != c.Authoriser {
		return c.Manager.Manage(ctx, who, operation, body)
	}
	return result, err
}
