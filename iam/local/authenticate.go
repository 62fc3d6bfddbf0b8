package local

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	sourceKey   = "api-key"
	sourceLogin = "jwt"
)

// handle names the credential as well as the user, so an identity that a gateway
// still holds is worth nothing once its credential has ended.
type handle struct {
	User       string `json:"user"`
	Key        string `json:"key,omitzero"`
	Login      string `json:"login,omitzero"`
	Epoch      int64  `json:"epoch,omitzero"`
	AuthTimeMS int64  `json:"auth_time_ms"`
	ExpiresMS  int64  `json:"expires_ms,omitzero"`
}

// Authenticate implements [iam.Regime], for API keys and login tokens. It only reads.
func (r *Regime) Authenticate(ctx context.Context, credential string) (iam.Identity, error) {
	kid, isLogin := loginKeyID(credential)
	who, err := r.authenticate(r.read(ctx), credential, kid, isLogin)
	if err != nil && (isLogin || strings.HasPrefix(credential, keyPrefix)) {
		err = fmt.Errorf("%w (%w)", err, iam.ErrFinal)
	}
	return who, err
}

func (r *Regime) authenticate(s *store, credential, kid string, isLogin bool) (iam.Identity, error) {
	var h handle
	var who iam.Identity
	switch {
	case len(credential) > maxCredentialBytes:
		return who, authFailure("too long for an API key or a login token")
	case isLogin:
		claims, err := s.verifyLogin(credential, kid, r.cfg.LoginTTL)
		if err != nil {
			return who, err
		}
		h = handle{User: claims.Subject, Login: claims.ID, Epoch: claims.Epoch, AuthTimeMS: claims.AuthTimeMS, ExpiresMS: toMillis(claims.ExpiresAt.Time)}
		who.Source, who.TokenID = sourceLogin, claims.ID
	default: // An operator's bootstrap token need not have the prefix.
		key, err := one(s, scanKey, selectKeys+"hash = $1", hashKey(credential))
		if err != nil {
			return who, err
		}
		if key == nil {
			return who, authFailure("unknown API key")
		}
		h = handle{User: key.UserID, Key: key.ID, AuthTimeMS: toMillis(key.Created), ExpiresMS: toMillis(key.Expires)}
		who.Source, who.TokenID = sourceKey, key.ID
	}
	found, err := s.holder(h, false)
	if err != nil {
		return iam.Identity{}, err
	}
	if found.refusal != "" {
		return iam.Identity{}, authFailure(found.refusal)
	}
	encoded, err := strictjson.Marshal(h)
	who.Handle, who.Workspace, who.PrincipalID, who.Expires = string(encoded), found.user.Workspace, found.user.ID, fromMillis(h.ExpiresMS)
	return who, err
}

// principal is who an identity turns out to be. With a refusal they get nothing,
// and user may be nil.
type principal struct {
	user     *user
	refusal  string
	authTime time.Time
}

func principalOf(u *user, ifNone string) principal {
	if u == nil {
		return principal{refusal: ifNone}
	}
	return principal{user: u, refusal: u.barred()}
}

// vouchedFor reports whether the caller's credential is another authenticator's.
func vouchedFor(who iam.Identity) bool {
	return who.User != nil && (who.User.Claims.IdP != idp || who.User.SignedInAt != "")
}

func (s *store) resolve(who iam.Identity) (principal, error) {
	var h handle
	ours := strictjson.Unmarshal([]byte(who.Handle), &h) == nil
	switch {
	case vouchedFor(who) && who.User.Claims.IdP == idp:
		return principal{refusal: "an identity provider calls itself " + idp}, nil
	case vouchedFor(who):
		u, err := s.userByEmail(who.User.Claims.Email)
		found := principalOf(u, "no local user has the caller's verified email")
		found.authTime = who.User.Claims.AuthTime
		return found, err
	case ours && (who.User == nil || who.User.Claims.Subject == h.User):
		return s.holder(h, who.Renewal)
	case who.User != nil:
		u, err := s.userByID(who.User.Claims.Subject)
		found := principalOf(u, "the user was deleted")
		found.authTime = who.User.Claims.AuthTime
		return found, err
	}
	return principal{refusal: "the identity is not one of this regime's"}, nil
}

// holder checks the credential too. For a renewal that is only whether an API key
// has been revoked: a task outlasts the sign-in that began it.
func (s *store) holder(h handle, renewal bool) (principal, error) {
	u, err := s.userByID(h.User)
	found := principalOf(u, "the user was deleted")
	if found.authTime = fromMillis(h.AuthTimeMS); err != nil || found.refusal != "" {
		return found, err
	}
	live := h.Key+h.Login != "" && storable(h.Key+h.Login)
	if live && h.Key != "" {
		var n int
		n, err = s.count("SELECT count(*) FROM iam_api_keys WHERE id = $1 AND user_id = $2", h.Key, u.ID)
		live = n == 1
	} else if live && !renewal {
		var n int
		n, err = s.count("SELECT count(*) FROM iam_logouts WHERE token_id = $1", h.Login)
		live = n == 0 && (h.Epoch == u.loginEpoch || h.Login == u.keptLogin)
	}
	if !live {
		found.refusal = "this credential of " + u.ID + " was revoked or logged out"
	} else if !renewal && h.ExpiresMS != 0 && toMillis(s.now) >= h.ExpiresMS {
		found.refusal = "this credential of " + u.ID + " has expired"
	}
	return found, err
}
