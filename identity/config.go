// Package identity proves which user a message acts for.
//
// A gateway's [Signer] signs the user into each message of a task, an agent's
// adds a hop when it delegates, and a [Verifier] checks the whole chain
// locally. It is the only source of a verified [User]. The same two types
// protect replies and sign any other data.
//
// [Join] sets all of that up on a broker connection. Agent authors need none of
// it directly: package agent does the joining and hands over the User.
package identity

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/logcap"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Settings tune the trust layer. The zero value is the safe default.
type Settings struct {
	// Disabled turns trust off: nothing is signed or checked, and every [User]
	// reports that it is unverified. No error ever sets it.
	Disabled bool

	CardInterval time.Duration // between card publications; default 60 s
	ClockSkew    time.Duration // tolerated between two components; default 300 s
	TokenTTL     time.Duration // of the tokens that a gateway signs; see [Signer.TokenTTL] for the default
	MaxTokenTTL  time.Duration // of the tokens that an agent accepts; default 24 h
	// MaxTurn is how long one turn of a task may run. The default is an hour, or
	// the lifetime of its token if that is longer. Revocations and replaced keys are
	// kept at least this long, so give an IAM service the longest in the mesh.
	MaxTurn time.Duration

	CardTimeUnit trustcard.TimeUnit
	// RotateEvery is the age at which a key is replaced. Zero means never.
	RotateEvery time.Duration

	// BaseForm makes a gateway sign tokens without a binding, for meshes with
	// base-form agents in the middle of a chain.
	BaseForm bool
	// WriteAuthToken also writes the token under the property authToken.
	WriteAuthToken bool
	// ReplayShare is how many recent requests of one signer a replica remembers
	// before it refuses that signer. The default is 2,000,000.
	ReplayShare int

	// IAM is the id of the mesh's IAM service. With it, [Join] waits until the
	// component has had a revocation list, and a gateway's card tells every agent
	// that it needs one.
	IAM string
	// RevocationsMaxAge is how long after last hearing the list a component still
	// takes requests. The default is 15 minutes.
	RevocationsMaxAge time.Duration
}

func (s Settings) withDefaults() Settings {
	s.CardInterval = cmp.Or(s.CardInterval, defaultCardInterval)
	s.ClockSkew = cmp.Or(s.ClockSkew, defaultClockSkew)
	s.MaxTokenTTL = cmp.Or(s.MaxTokenTTL, defaultMaxTokenTTL)
	s.TokenTTL = cmp.Or(s.TokenTTL, min(defaultTokenTTL, s.MaxTokenTTL))
	s.RevocationsMaxAge = cmp.Or(s.RevocationsMaxAge, defaultRevocationsMaxAge)
	s.ReplayShare = cmp.Or(s.ReplayShare, defaultReplayShare)
	return s
}

// Check reports settings that cannot work together.
func (s Settings) Check() error {
	s = s.withDefaults()
	if _, err := trustcard.NewComponent(trustcard.IAM, s.IAM); err != nil && s.IAM != "" {
		return fmt.Errorf("the IAM service's id: %w", err)
	}
	switch shortest := (max(s.MaxTokenTTL, s.MaxTurn) + 2*s.ClockSkew) / maxRetiredKeys; {
	case min(s.CardInterval, s.ClockSkew, s.TokenTTL, s.MaxTokenTTL, s.MaxTurn, s.RotateEvery) < 0 || s.ReplayShare < 0:
		return errors.New("a trust setting is negative")
	case s.CardInterval < time.Second || s.CardInterval > maxCardInterval:
		return fmt.Errorf("the card interval is %s: it must be from 1s to %s", s.CardInterval, maxCardInterval)
	case s.RevocationsMaxAge < minRevocationsMaxAge:
		return fmt.Errorf("the revocation list's maximum age is %s: it must be at least %s", s.RevocationsMaxAge, minRevocationsMaxAge)
	case s.TokenTTL > s.MaxTokenTTL:
		return fmt.Errorf("the default token lifetime, %s, is above the maximum, %s: lower one or raise the other", s.TokenTTL, s.MaxTokenTTL)
	case s.RotateEvery != 0 && s.RotateEvery < shortest:
		return fmt.Errorf("rotating keys every %s would overfill the card: rotate at most every %s, or lower the maximum lifetime of a token and of a turn",
			s.RotateEvery, shortest.Round(time.Second)+time.Second)
	}
	return nil
}

// TurnLimit is how long a turn may run whose first token has a lifetime.
func (s Settings) TurnLimit(lifetime time.Duration) time.Duration {
	return cmp.Or(s.MaxTurn, max(defaultMaxTurn, lifetime))
}

// Retention is the longest that anything signed now can matter: a token to its
// expiry, and a turn to its end. Revocations and replaced keys are kept that long.
func (s Settings) Retention() time.Duration {
	s = s.withDefaults()
	return max(s.MaxTokenTTL, s.TurnLimit(0)) + 2*s.ClockSkew
}

// keyRetention keeps fewer keys only where the default turn is longer than a card
// has room for. No token outlasts even those, since a renewal signs it anew.
func (s Settings) keyRetention() time.Duration {
	if s.RotateEvery > 0 && s.RotateEvery < s.Retention()/maxRetiredKeys {
		return s.RotateEvery * maxRetiredKeys
	}
	return s.Retention()
}

// Config says who a component is. Namespace and Component are required.
type Config struct {
	Namespace trustcard.Namespace
	Component trustcard.Component
	// Keys is the signing key ring. The default is an ephemeral one.
	Keys     *trustcard.KeyRing
	Settings Settings
	// RevocationsFile, if set, keeps the revocation list across restarts.
	RevocationsFile string
	// Interest, if set, has the member follow only the cards that it needs in a
	// large mesh. Check signatures through [registry.Registry.Resolve] then.
	Interest *registry.Interest

	// RequireScopes is what the user must hold for a request to pass. Nil means
	// agent:<id>:delegate, and an empty list demands nothing.
	RequireScopes []string
	// RequireBinding refuses base-form tokens.
	RequireBinding bool
	// Features are what the component's card announces, besides
	// [trustcard.FeatureControl], which the verifier itself provides.
	Features []trustcard.Feature

	Now    func() time.Time // default time.Now
	Logger *zap.Logger      // default discards
}

func (c Config) withDefaults() (Config, error) {
	if err := cmp.Or(c.Namespace.Fits(c.Component), c.Settings.Check()); err != nil {
		return c, err
	}
	c.Settings = c.Settings.withDefaults()
	c.Logger = logcap.Wrap(c.Logger)
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.RequireScopes == nil {
		c.RequireScopes = []string{DelegateScope(c.Component.ID())}
	}
	return c, nil
}
