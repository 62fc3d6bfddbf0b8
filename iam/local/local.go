// Package local is the IAM regime that keeps users, workspaces and API keys in
// SQLite or PostgreSQL. Start with [Open]. Its roles and operations are in docs/iam.md.
package local

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/database"
)

// idp is the identity provider in a local user's claims.
const idp = "local"

//go:embed migrations/*.sql
var migrations embed.FS

// Config sets up the regime. It needs Database, and one of BootstrapToken and FirstCaller.
type Config struct {
	// Database is the path of an SQLite file, or a postgres:// URL. Replicas share it.
	Database string
	// Namespace, if set, ties a PostgreSQL database to one mesh. Two meshes on
	// one database would share their users and not their revocations.
	Namespace string
	// BootstrapToken becomes the admin's API key on the first start. Only its hash is kept.
	BootstrapToken string
	// FirstCaller instead gives that key to whoever first calls "bootstrap".
	FirstCaller bool
	// Revoker tells the mesh of ended credentials. Without one they end only
	// here: gateways learn of it as their caches lapse, and running tasks go on.
	Revoker iam.Revoker
	// LoginTTL is the life of a login token: an hour by default, and a day at
	// most. Keep it within the mesh's jwt_max_ttl_seconds.
	LoginTTL time.Duration
	// Now defaults to [time.Now].
	Now func() time.Time
	// Logger defaults to one that discards.
	Logger *zap.Logger
}

// Regime is an [iam.Regime]. It keeps no decision in memory, so replicas agree.
type Regime struct {
	cfg                  Config
	db                   *database.DB
	hasher               *hasher
	byUsername, byRemote *throttle

	stop    context.CancelFunc
	stopped chan struct{}
}

// Open creates or upgrades the database, and bootstraps it if that is still to do.
func Open(ctx context.Context, cfg Config) (*Regime, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	r, err := open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	if err := r.change(ctx, r.setUp); err != nil {
		return nil, errors.Join(err, r.db.Close())
	}
	ctx, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	go r.keepPublishing(ctx)
	return r, nil
}

func (c Config) check() error {
	switch size := len(c.BootstrapToken); {
	case c.FirstCaller && size > 0:
		return errors.New("bootstrap either from a token or for the first caller, not both")
	case !c.FirstCaller && size < minBootstrapBytes:
		return fmt.Errorf("the admin API key is short enough to guess: use at least %d random characters", minBootstrapBytes)
	case size > maxCredentialBytes:
		return fmt.Errorf("the admin API key is longer than %d bytes: use a shorter one", maxCredentialBytes)
	case c.LoginTTL != 0 && (c.LoginTTL < time.Second || c.LoginTTL > maxLoginTTL):
		return fmt.Errorf("a login cannot last %s: choose between a second and %s", c.LoginTTL, maxLoginTTL)
	}
	return nil
}

func open(ctx context.Context, cfg Config) (*Regime, error) {
	if cfg.Database == "" {
		return nil, errors.New("the local regime needs a database: the path of an SQLite file, or a postgres:// URL")
	}
	cfg.LoginTTL, cfg.Logger = cmp.Or(cfg.LoginTTL, defaultLoginTTL), cmp.Or(cfg.Logger, zap.NewNop())
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return nil, err
	}
	db, err := database.Open(ctx, cfg.Database)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "iam_version", files); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &Regime{
		cfg: cfg, db: db, hasher: newHasher(), stopped: make(chan struct{}),
		byUsername: newThrottle(usernameBurst, usernameInterval), byRemote: newThrottle(remoteBurst, remoteInterval),
	}, nil
}

// Close releases the database. Revocations that are still owed go out after the next Open.
func (r *Regime) Close() error {
	r.stop()
	<-r.stopped
	return r.db.Close()
}
