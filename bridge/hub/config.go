package hub

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

// ErrConfig marks an error of [Start] that lies in the configuration or the policy file.
var ErrConfig = errors.New("the hub's configuration")

// Config describes a hub. KeysDB and Listen are required.
type Config struct {
	// KeysDB is the BoltDB file of keys, bans and revocations. It is created if missing.
	KeysDB string
	// Key is a 32-byte seed. One that the database has not seen before becomes
	// the signing key. Without any, a key is generated.
	Key []byte
	// RotateEvery is the age at which the signing key is replaced. Zero is never.
	RotateEvery time.Duration
	// Overlap is how long a replaced key stays trusted. The default is an hour.
	Overlap time.Duration

	// PolicyFile is followed as it changes. Without one, tokens reach only catalogs.
	PolicyFile string
	// OmitExpiryCheck leaves the time check out of tokens, for verifiers that supply no time.
	OmitExpiryCheck bool

	// Listen holds libp2p multiaddresses. Announce, if set, is what nodes are told instead.
	Listen, Announce []string

	// BindAddress is host:port for the HTTP routes. Empty serves none.
	BindAddress             string
	TLSCertFile, TLSKeyFile string
	// AdminToken opens the /admin routes.
	AdminToken string

	// Issuers are the OIDC issuers whose tokens enrol a node.
	Issuers []string
	// OnMesh must be set for [Hub.ServeMesh]. The mesh then counts as one more
	// issuer, so that beside another each binding must name its own.
	OnMesh bool
	// ClientID is what nodes sign in with, and is accepted as an audience.
	ClientID string
	// Audiences defaults to sam-mesh-audience.
	Audiences []string
	// InsecureSkipTLSVerify accepts any certificate from an issuer.
	InsecureSkipTLSVerify bool

	Logger *zap.Logger
	// Now is the clock. The default is [time.Now].
	Now func() time.Time
}

func (c Config) validate() error {
	switch {
	case c.KeysDB == "":
		return errors.New("it needs a file for the keys database")
	case len(c.Listen) == 0:
		return errors.New("it needs an address to listen on, such as /ip4/127.0.0.1/tcp/4001")
	case len(c.Key) != 0 && len(c.Key) != ed25519.SeedSize:
		return fmt.Errorf("the key has %d bytes, and a seed has %d", len(c.Key), ed25519.SeedSize)
	case c.Overlap < 0 || c.RotateEvery != 0 && c.RotateEvery < time.Second:
		return errors.New("keys cannot rotate more than once a second, or overlap for a negative time")
	case (c.TLSCertFile == "") != (c.TLSKeyFile == ""):
		return errors.New("TLS needs both a certificate file and a key file")
	case slices.Contains(c.Audiences, ""):
		return errors.New("an audience is empty: remove it")
	}
	for i, issuer := range c.Issuers {
		if _, err := weburl.Parse(issuer); err != nil {
			return fmt.Errorf("issuer %d: %w", i+1, err)
		} else if !weburl.IsProtected(issuer) {
			return fmt.Errorf("issuer %d must use https, unless it is on loopback", i+1)
		}
	}
	_, err := p2p.ParseAddresses(slices.Concat(c.Listen, c.Announce))
	return err
}
