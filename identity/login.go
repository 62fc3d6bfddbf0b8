package identity

import (
	"cmp"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// localProvider names the IAM service's own users, for whom no gateway may vouch by
// a login: their credentials are that service's to check.
const localProvider = "local"

// Login is what an access token says: that a user signed in at a gateway.
type Login struct {
	// User needs a Subject, an IdP and an AuthTime. Its scopes are not carried:
	// each gateway takes them from the roles.
	User Claims
	// ID is the jti, which all tokens of one sign-in share.
	ID string
	// Provider is the short name of the identity provider.
	Provider string
	// Expires is the token's exp when signing. Once verified, it is when verifiers
	// stop accepting the token, skew included.
	Expires time.Time
}

// loginClaims are a user token's with an empty task_id, which is why neither
// passes for the other.
type loginClaims struct {
	linkClaims
	UserID   string `json:"sam_user_id"`
	Provider string `json:"provider"`
}

var loginChecks = []func(*check) *Refusal{
	(*check).signature, (*check).times, func(c *check) *Refusal { return c.revoked(c.links) },
}

// SignLogin returns an access token. Only a gateway may sign one.
func (s *Signer) SignLogin(login Login) (string, error) {
	switch user := login.User; {
	case s.cfg.Component.Type() != trustcard.Gateway:
		return "", refuse(NotAGateway, "%s may not sign a login: only a gateway may", s.cfg.Component)
	case s.cfg.Settings.Disabled:
		return "", errors.New("sign a login: trust is turned off, so nobody could check it")
	case user.Subject == "" || user.AuthTime.IsZero() || login.ID == "" || login.Expires.IsZero():
		return "", errors.New("sign a login: it needs an id, an expiry, and a user with an id and an auth time")
	case user.IdP == "" || user.IdP == localProvider:
		return "", fmt.Errorf("sign a login: it needs an identity provider other than %q", localProvider)
	case !utf8.ValidString(user.Subject) || !utf8.ValidString(user.IdP):
		return "", errors.New("sign a login: the user's id or identity provider is not valid UTF-8")
	}
	user := login.User
	token, err := jws.Sign(s.cfg.Keys.Current(), typToken, loginClaims{UserID: user.Subject, Provider: login.Provider, linkClaims: linkClaims{
		Issuer: s.cfg.Component.ID(), IssuedAt: dateOf(s.cfg.Now()), Expires: dateOf(login.Expires), ID: login.ID, TaskID: new(""),
		Subject: user.Subject, IdP: user.IdP, Name: user.Name, Email: user.Email, Roles: user.Roles, Groups: user.Groups, Workspace: user.Workspace,
		AuthTime: new(date(user.AuthTime.UnixMilli()) / 1000),
	}})
	if err == nil && len(token) > maxTokenBytes {
		return "", refuse(TooLarge, "the access token has %d bytes, and the limit is %d: use fewer roles or groups", len(token), maxTokenBytes)
	}
	return token, err
}

// VerifyLogin checks an access token from any gateway of the mesh, and returns
// that gateway's id too. It makes no network call, and its error is a [*Refusal].
// It refuses what the revocation list covers, but does not ask whether that list is
// current. With trust off, no token passes.
func (v *Verifier) VerifyLogin(token string) (login Login, issuer string, err error) {
	c := v.begin(broker.Message{})
	c.token = token
	provider, refusal := c.wellFormedLogin()
	if refusal != nil {
		return Login{}, "", refusal
	}
	for _, run := range loginChecks {
		if refusal := run(c); refusal != nil {
			return Login{}, "", refusal
		}
	}
	claims, settings := c.first(), v.cfg.Settings
	login = Login{User: claims.user(), ID: claims.ID, Provider: provider, Expires: claims.Expires.time().Add(settings.ClockSkew)}
	login.User.Scopes = nil
	// No skew here: a revocation that covers the sign-in may lapse at this time.
	if end := login.User.AuthTime.Add(settings.MaxTokenTTL); end.Before(login.Expires) {
		login.Expires = end
	}
	if login.User.AuthTime.After(c.now.Add(settings.ClockSkew)) {
		return Login{}, "", refuse(NotYetValid, "the user signed in at %s, and our clock says %s", stamp(login.User.AuthTime), stamp(c.now))
	}
	if !c.now.Before(login.Expires) {
		return Login{}, "", refuse(Expired, "the user signed in at %s, and a sign-in lasts %s", stamp(login.User.AuthTime), settings.MaxTokenTTL)
	}
	return login, claims.Issuer, nil
}

func (c *check) wellFormedLogin() (provider string, _ *Refusal) {
	if c.cfg.Settings.Disabled {
		return "", refuse(UnknownIssuer, "trust is turned off, so no key is known")
	}
	if refusal := c.limits(); refusal != nil {
		return "", refusal
	}
	token, refusal := parseLink(c.token, typToken)
	if refusal != nil {
		return "", refusal
	}
	claims := &token.Claims
	if *claims.TaskID != "" || claims.Bind != nil {
		return "", refuse(TaskMismatch, "it names a task: a task token is no login")
	}
	own, err := jws.Parse[struct {
		Provider string `json:"provider"`
	}](c.token, typToken)
	// Another make of gateway may write neither idp nor auth_time.
	claims.IdP, claims.AuthTime = cmp.Or(claims.IdP, own.Claims.Provider), cmp.Or(claims.AuthTime, claims.IssuedAt)
	if err != nil || claims.ID == "" || claims.IdP == "" || claims.IdP == localProvider {
		return "", refuse(Malformed, "a login needs a jti, and an idp or a provider other than %q", localProvider)
	}
	c.links = []*link{token}
	return own.Claims.Provider, nil
}
