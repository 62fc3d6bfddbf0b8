package local

import (
	"context"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/registry"
)

// link is an identity that has acted as a local user.
type link struct {
	Subject string `json:"sub"`
	IdP     string `json:"idp"` //nolint:revive // Identity provider is spelled IdP.
}

func scanLink(row scanner) (*link, error) {
	var l link
	return &l, row.Scan(&l.Subject, &l.IdP)
}

// remember records a link before a token is signed on the strength of it.
func (r *Regime) remember(s *store, who iam.Identity, u *user) error {
	claims := who.User.Claims
	if err := checkLinkable(claims); err != nil {
		return err
	}
	n, err := s.count("SELECT count(*) FROM iam_links WHERE sub = $1 AND idp = $2 AND user_id = $3", claims.Subject, claims.IdP, u.ID)
	if err != nil || n > 0 {
		return err
	}
	return r.change(s.ctx, func(s *store) error {
		switch again, err := s.resolve(who); {
		case err != nil:
			return err
		case again.refusal != "" || again.user.ID != u.ID:
			return denied("the user " + u.ID + " changed meanwhile")
		}
		return s.link(claims, u)
	})
}

func checkLinkable(claims identity.Claims) error {
	if claims.Subject == "" || !storable(claims.Subject+claims.IdP) {
		return denied("the caller's sub cannot be stored, so it could not be revoked")
	}
	return nil
}

func (s *store) link(claims identity.Claims, u *user) error {
	if err := checkLinkable(claims); err != nil {
		return err
	}
	return s.exec("INSERT INTO iam_links VALUES ($1, $2, $3) ON CONFLICT DO NOTHING", claims.Subject, claims.IdP, u.ID)
}

// linkedTo takes an empty idp to mean any.
func (s *store) linkedTo(l link) ([]*user, error) {
	if !storable(l.Subject + l.IdP) {
		return nil, nil
	}
	return all(s, scanUser, selectUsers+"u.id IN (SELECT user_id FROM iam_links WHERE sub = $1 AND ($2 = '' OR idp = $2)) ORDER BY u.id", l.Subject, l.IdP)
}

// endLinks revokes everyone who has acted as the user. One who signs in again is linked again.
func (s *store) endLinks(u *user) error {
	links, err := all(s, scanLink, "DELETE FROM iam_links WHERE user_id = $1 RETURNING sub, idp", u.ID)
	for _, l := range links {
		s.queue(registry.RevokedUser, l.Subject, l.IdP)
	}
	return err
}

// endCredentials saves the user, with every login and API key ended. The keys
// must go, or they would work again when the mesh's entry lapses.
func (s *store) endCredentials(u *user) error {
	u.loginEpoch, u.keptLogin = u.loginEpoch+1, ""
	s.queue(registry.RevokedUser, u.ID, idp)
	if err := s.exec("DELETE FROM iam_api_keys WHERE user_id = $1", u.ID); err != nil {
		return err
	}
	if err := s.endLinks(u); err != nil {
		return err
	}
	return s.saveUser(u)
}

// revokeUser answers the revocation authority, which publishes the result itself.
func (r *Regime) revokeUser(ctx context.Context, c *call) error {
	if c.Subject == "" {
		return iam.Errorf(iam.InvalidArgument, "the request needs sub")
	}
	c.answer.Subs = []*link{}
	return r.change(ctx, func(s *store) error {
		users, err := s.revokedWith(link{c.Subject, c.IdP})
		if err != nil {
			return err
		}
		admins, err := s.count(countAdmins)
		if err != nil {
			return err
		}
		for _, u := range users {
			if u.unlimitedAdmin() && u.barred() == "" {
				if admins--; admins == 0 {
					return lastAdmin()
				}
			}
			if err := s.endCredentials(u); err != nil {
				return err
			}
		}
		for _, q := range s.queued {
			if named := q.Name == c.Subject && (c.IdP == "" || c.IdP == q.IdP); !named {
				c.answer.Subs = append(c.answer.Subs, &link{q.Name, q.IdP})
			}
		}
		s.queued = nil
		return nil
	})
}

// revokedWith includes the users that a linked identity has acted as, since it
// may have made API keys for them.
func (s *store) revokedWith(l link) ([]*user, error) {
	users, err := s.linkedTo(l)
	if err != nil || l.IdP != "" && l.IdP != idp {
		return users, err
	}
	u, err := s.userNamed(l.Subject)
	if u != nil && !slices.ContainsFunc(users, func(other *user) bool { return other.ID == u.ID }) {
		users = append(users, u)
	}
	return users, err
}

// revokeToken answers the revocation authority, whose entry for a token lapses
// while an API key need not.
func (r *Regime) revokeToken(ctx context.Context, c *call) error {
	if !storable(c.TokenID) {
		return nil
	}
	return r.change(ctx, func(s *store) error {
		if strings.HasPrefix(c.TokenID, loginIDPrefix) {
			return s.endLogin(c.TokenID)
		}
		return s.deleteKey(&apiKey{ID: c.TokenID})
	})
}
