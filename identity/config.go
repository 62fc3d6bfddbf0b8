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
	TokenTTL     time.Duration // of the tokens that a gateway signs; default 1 h
	MaxTokenTTL  time.Duration // of the tokens that an agent accepts; default 24 h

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
	switch shortest := s.keyRetention() / maxRetiredKeys; {
	case min(s.CardInterval, s.ClockSkew, s.TokenTTL, s.MaxTokenTTL, s.RotateEvery) < 0 || s.ReplayShare < 0:
		return errors.New("a trust setting is negative")
	case s.CardInterval < time.Second || s.CardInterval > maxCardInterval:
		return fmt.Errorf("the card interval is %s: it must be from 1s to %s", s.CardInterval, maxCardInterval)
	case s.RevocationsMaxAge < minRevocationsMaxAge:
		return fmt.Errorf("the revocation list's maximum age is %s: it must be at least %s", s.RevocationsMaxAge, minRevocationsMaxAge)
	case s.TokenTTL > s.MaxTokenTTL:
		return fmt.Errorf("the default token lifetime, %s, is above the maximum, %s: lower one or raise the other", s.TokenTTL, s.MaxTokenTTL)
	case s.RotateEvery != 0 && s.RotateEvery < shortest:
		return fmt.Errorf("rotating keys every %s would overfill the card: rotate at most every %s, or lower the maximum token lifetime",
			s.RotateEvery, shortest.Round(time.Second)+time.Second)
	}
	return nil
}

// keyRetention is the longest that anything signed can stay valid: a hop lasts
// as long as the token under it.
func (s Settings) keyRetention() time.Duration { return s.MaxTokenTTL + 2*s.ClockSkew }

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
