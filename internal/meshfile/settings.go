package meshfile

import (
	"cmp"
	"time"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Settings are the blocks that stand at the top of the file, and that a
// component may override key by key.
type Settings struct {
	TrustManager struct {
		Enabled      bool    `yaml:"enabled"`
		CardInterval Seconds `yaml:"card_publish_interval_seconds"`
		ClockSkew    Seconds `yaml:"clock_skew_tolerance_seconds"`
		TokenTTL     Seconds `yaml:"jwt_default_ttl_seconds"`
		MaxTokenTTL  Seconds `yaml:"jwt_max_ttl_seconds"`
	} `yaml:"trust_manager"`

	TrustCard struct {
		Keys        string  `yaml:"keys"`
		PEMFile     string  `yaml:"pem_file"`
		RotateEvery Seconds `yaml:"rotate_every_seconds"`
		TimeUnit    string  `yaml:"card_time_unit"`
	} `yaml:"trustcard"`

	Identity struct {
		WriteAuthToken bool `yaml:"write_auth_token"`
		ReplayShare    int  `yaml:"replay_share"`
	} `yaml:"identity"`

	Agent struct {
		MaxConcurrent  int     `yaml:"max_concurrent"`
		AckTimeout     Seconds `yaml:"ack_timeout_seconds"`
		SilenceTimeout Seconds `yaml:"silence_timeout_seconds"`
		DrainTimeout   Seconds `yaml:"drain_seconds"`
		MaxTurn        Seconds `yaml:"max_turn_seconds"`
		Delivery       string  `yaml:"delivery"`
	} `yaml:"agent"`

	Registry struct {
		RevocationsMaxAge Seconds `yaml:"revocations_max_age_seconds"`
	} `yaml:"registry"`

	IAM     IAMSettings     `yaml:"iam"`
	Gateway GatewaySettings `yaml:"gateway"`
	Audit   AuditSettings   `yaml:"audit"`
	SignInSettings
	AuthorizationService yamlconf.Node `yaml:"authorization_service"`
}

// Seconds is a length of time as the file writes it.
type Seconds int

// Duration converts it.
func (s Seconds) Duration() time.Duration { return time.Duration(s) * time.Second }

// Values of trustcard.keys.
const (
	PersistentKeys = "persistent"
	EphemeralKeys  = "ephemeral"
)

// Values of agent.delivery.
const (
	AtLeastOnce = "at_least_once"
	AtMostOnce  = "at_most_once"
)

// defaultSettings leaves at zero what the packages default themselves.
func defaultSettings() Settings {
	s := Settings{SignInSettings: defaultSignIn()}
	s.Gateway.IAMCache, s.IAM.Bootstrap = 60, BootstrapByToken
	s.Agent.Delivery = AtLeastOnce
	s.TrustManager.Enabled, s.TrustManager.ClockSkew = true, 300
	s.TrustCard.Keys, s.TrustCard.TimeUnit, s.TrustCard.RotateEvery = PersistentKeys, "s", 30*24*60*60
	return s
}

// Trust converts the settings for package identity.
func (s Settings) Trust() identity.Settings {
	t := s.TrustManager
	out := identity.Settings{
		Disabled: !t.Enabled, CardInterval: t.CardInterval.Duration(), TokenTTL: t.TokenTTL.Duration(), MaxTokenTTL: t.MaxTokenTTL.Duration(),
		ClockSkew:   max(t.ClockSkew.Duration(), time.Nanosecond), // Zero would mean the default.
		RotateEvery: s.TrustCard.RotateEvery.Duration(), WriteAuthToken: s.Identity.WriteAuthToken, ReplayShare: s.Identity.ReplayShare,
		RevocationsMaxAge: s.Registry.RevocationsMaxAge.Duration(), MaxTurn: s.Agent.MaxTurn.Duration(),
	}
	if s.TrustCard.TimeUnit == "ms" {
		out.CardTimeUnit = trustcard.Milliseconds
	}
	return out
}

func (s Settings) check(node yamlconf.Node) error {
	for _, setting := range []struct {
		block, key string
		value      int
	}{
		{"trust_manager", "card_publish_interval_seconds", int(s.TrustManager.CardInterval)},
		{"trust_manager", "jwt_default_ttl_seconds", int(s.TrustManager.TokenTTL)},
		{"trust_manager", "jwt_max_ttl_seconds", int(s.TrustManager.MaxTokenTTL)},
		{"identity", "replay_share", s.Identity.ReplayShare},
		{"registry", "revocations_max_age_seconds", int(s.Registry.RevocationsMaxAge)},
		{"iam", "login_ttl_seconds", int(s.IAM.LoginTTL)},
		{"audit", "retention_seconds", int(s.Audit.Retention)},
		{"agent", "max_concurrent", s.Agent.MaxConcurrent},
		{"agent", "ack_timeout_seconds", int(s.Agent.AckTimeout)},
		{"agent", "silence_timeout_seconds", int(s.Agent.SilenceTimeout)},
		{"agent", "drain_seconds", int(s.Agent.DrainTimeout)},
		{"agent", "max_turn_seconds", int(s.Agent.MaxTurn)},
	} {
		if err := checkPositive(node.At(setting.block), setting.key, setting.value); err != nil {
			return err
		}
	}
	switch card := s.TrustCard; {
	case card.Keys != PersistentKeys && card.Keys != EphemeralKeys:
		return node.At("trustcard", "keys").Errorf("keys must be %s or %s; for a key of your own, set pem_file", PersistentKeys, EphemeralKeys)
	case card.TimeUnit != "s" && card.TimeUnit != "ms":
		return node.At("trustcard", "card_time_unit").Errorf("card_time_unit must be s or ms")
	case s.Agent.Delivery != AtLeastOnce && s.Agent.Delivery != AtMostOnce:
		return node.At("agent", "delivery").Errorf("delivery must be %s or %s", AtLeastOnce, AtMostOnce)
	}
	unrotated := s.Trust()
	unrotated.RotateEvery = 0
	if err := s.Trust().Check(); err != nil && unrotated.Check() == nil && node.At("trustcard").Has("rotate_every_seconds") {
		return node.At("trustcard", "rotate_every_seconds").Errorf("%w", err)
	} else if err != nil {
		return node.At("trust_manager").Errorf("%w", err)
	}
	return cmp.Or(s.Gateway.check(node.At("gateway")), s.IAM.check(node.At("iam")), checkDatabase(node.At("audit"), s.Audit.Database), s.SignInSettings.check(node))
}

// checkPositive refuses a written zero, which would quietly mean the default.
func checkPositive(block yamlconf.Node, key string, value int) error {
	if value == 0 && block.Has(key) {
		return block.At(key).Errorf("%s must be at least 1: remove it to get the default", key)
	}
	return nil
}
