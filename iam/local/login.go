package local

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/registry"
)

func authFailure(cause string) error { return fmt.Errorf("%w: %s", iam.ErrAuthFailure, cause) }

func throttled(wait time.Duration) error {
	return iam.Errorf(iam.RateLimited, "too many failed logins: try again in %s", wait.Truncate(time.Second)+time.Second)
}

// guess checks a password within the throttles. It costs the same, and counts
// the same, whether or not the user exists. An error names no username that is
// not a user's, since people type their password there.
func (r *Regime) guess(ctx context.Context, username, password, remote string) (*user, error) {
	name, from, now := lower(username), network(remote), r.now()
	if wait := r.byRemote.take(from, now); wait > 0 {
		return nil, throttled(wait)
	}
	if wait := r.byUsername.take(name, now); wait > 0 {
		r.byRemote.refund(from)
		return nil, throttled(wait)
	}
	u, err := r.read(ctx).userByUsername(username)
	var right bool
	if err == nil {
		right, err = r.hasher.matches(ctx, password, cmp.Or(u, &user{}).passwordHash)
	}
	switch {
	case err != nil:
	case u == nil:
		return nil, authFailure("no user has that username")
	case !right:
		return nil, authFailure("wrong password for " + u.ID)
	case u.barred() != "":
		return nil, authFailure(u.barred())
	}
	r.byRemote.refund(from)
	r.byUsername.refund(name)
	return u, err
}

func (r *Regime) login(ctx context.Context, c *call) error {
	// The token dates from before the check, so a revocation made meanwhile covers it.
	s := r.read(ctx)
	u, err := r.guess(ctx, c.Username, c.Password, c.Remote)
	if err != nil {
		return err
	}
	if c.Workspace != "" && c.Workspace != u.Workspace {
		return authFailure("the user " + u.ID + " is in another workspace")
	}
	c.answer.MustChangePassword = u.MustChangePassword
	c.answer.JWT, c.answer.JWTExpires, err = s.signLogin(u, r.cfg.LoginTTL)
	return err
}

// logout leaves others' credentials to the revocation authority.
func (r *Regime) logout(ctx context.Context, c *call) error {
	switch {
	case vouchedFor(c.who):
		return iam.ErrNotSupported
	case c.who.Source == sourceKey:
		return iam.Errorf(iam.InvalidArgument, "an API key is no login: end it with revoke-api-key")
	}
	return r.changeAs(ctx, c, func(s *store) error {
		s.queue(registry.RevokedToken, c.who.TokenID, "")
		return s.endLogin(c.who.TokenID)
	})
}

func (s *store) endLogin(tokenID string) error {
	if err := s.exec("DELETE FROM iam_logouts WHERE until_ms < $1", toMillis(s.now)); err != nil {
		return err
	}
	return s.exec("INSERT INTO iam_logouts VALUES ($1, $2) ON CONFLICT DO NOTHING", tokenID, toMillis(s.now.Add(maxLoginTTL)))
}

// changePassword ends the user's other logins. One who has no password, such as
// the bootstrap admin, sets the first with an API key alone.
func (r *Regime) changePassword(ctx context.Context, c *call) error {
	if vouchedFor(c.who) {
		return iam.Errorf(iam.NotPermitted, "this caller signed in at an identity provider: change the password there")
	}
	if err := cmp.Or(c.admit(r.read(ctx)), checkPassword(c.NewPassword)); err != nil {
		return err
	}
	if c.UserID != "" && c.UserID != c.caller.ID && lower(c.UserID) != lower(c.caller.Username) {
		return denied("change-password changes only the caller's own")
	}
	checked := c.caller
	if checked.passwordHash != "" {
		var err error
		if checked, err = r.guess(ctx, checked.Username, cmp.Or(c.CurrentPassword, c.Password), "user "+checked.ID); err != nil {
			return err
		}
	}
	hash, err := r.hasher.hashNew(ctx, c.NewPassword)
	if err != nil {
		return err
	}
	return r.changeAs(ctx, c, func(s *store) error {
		u := c.caller
		if u.passwordHash != checked.passwordHash {
			return authFailure("the password of " + u.ID + " changed meanwhile")
		}
		u.passwordHash, u.MustChangePassword, u.keptLogin = hash, false, c.who.TokenID
		u.loginEpoch++
		return s.saveUser(u)
	})
}
