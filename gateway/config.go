package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Config sets up a gateway. Regime and Database are required.
type Config struct {
	Regime iam.Regime
	Agents []Agent
	// Members are the mesh's components, for the console's account of who is
	// missing and who may call whom. They grant nothing.
	Members []acl.Member
	// CacheCeiling is the longest that an answer of the regime is kept, and so how
	// long one that is away goes unnoticed. The default is 60 s; a negative one
	// keeps nothing.
	CacheCeiling time.Duration
	// SignOn, if set, serves single sign-on. Its authenticators belong in Regime.
	SignOn SignOn
	// LoginURL and RedirectURL are passed on to front ends in /api/v1/config.
	LoginURL, RedirectURL string
	// Development turns authentication off: everyone is sam_dev_user, who may do
	// everything. The gateway then serves only this machine.
	Development bool
	// DefaultAgent is the agent whose card is also served at the root.
	DefaultAgent string

	// Database is the path of an SQLite file, or a postgres:// URL. Whoever can
	// write to it can act as any user.
	Database string
	// Retention is how long a task is kept after its last change. The default is 30 days.
	Retention time.Duration
	// MaxRunningTasks caps the tasks that this replica follows. The default is 10,000.
	MaxRunningTasks int

	// AuditDatabase holds the audit trail. The default is Database if that is a URL,
	// and else audit.db beside it.
	AuditDatabase string
	// AuditRetention is how long an event is kept. The default is 90 days.
	AuditRetention time.Duration

	// TLS, if set, has [Gateway.Serve] speak HTTPS.
	TLS *tls.Config
	// PublicURL is where clients reach the gateway, for agent cards. The default
	// is the address that each request came to.
	PublicURL string
	// CORSOrigins are the web origins, such as https://app.example.org, whose
	// pages may call the gateway.
	CORSOrigins []string
	// RequestsPerMinute is each user's share of this replica; the default is
	// 60,000. Burst of them may come at once; the default is a minute's worth.
	RequestsPerMinute, Burst int

	// AckTimeout is how long a task waits for an agent to take it. The default is 10 s.
	AckTimeout time.Duration
	// SilenceTimeout is how long an agent may be silent before its task fails. A
	// working agent is never silent. The default is 20 s.
	SilenceTimeout time.Duration
	// DrainTimeout is how long requests and tasks get when the gateway stops. The
	// default is 10 s.
	DrainTimeout time.Duration
}

func (c Config) withDefaults(self trustcard.Component) (Config, error) {
	switch {
	case self.Type() != trustcard.Gateway:
		return c, fmt.Errorf("%s cannot be a gateway: agents believe only a component of type gateway", self)
	case c.Regime == nil:
		return c, errors.New("a gateway needs a regime to say who may do what: see iam/remote and iam/local")
	case c.Database == "":
		return c, errors.New("a gateway needs a database for its tasks: give the path of a file, or a postgres:// URL")
	case min(c.Retention, c.AuditRetention, c.AckTimeout, c.SilenceTimeout, c.DrainTimeout) < 0 || min(c.MaxRunningTasks, c.RequestsPerMinute, c.Burst) < 0:
		return c, errors.New("a gateway's limits and time-outs cannot be negative")
	}
	if c.AuditDatabase == "" && !database.IsPostgres(c.Database) {
		c.AuditDatabase = filepath.Join(filepath.Dir(c.Database), "audit.db")
	}
	if c.AuditDatabase = cmp.Or(c.AuditDatabase, c.Database); c.Development {
		c.Regime = development{c.Regime}
	}
	c.DrainTimeout = cmp.Or(c.DrainTimeout, defaultDrainTimeout)
	c.RequestsPerMinute = cmp.Or(c.RequestsPerMinute, defaultRequestsPerMinute)
	c.Burst, c.PublicURL, c.CORSOrigins = cmp.Or(c.Burst, c.RequestsPerMinute), strings.TrimRight(c.PublicURL, "/"), slices.Clone(c.CORSOrigins)
	if _, err := weburl.Parse(c.PublicURL); c.PublicURL != "" && err != nil {
		return c, fmt.Errorf("the public URL: %w", err)
	}
	for i, origin := range c.CORSOrigins {
		var err error
		if c.CORSOrigins[i], err = weburl.ParseOrigin(origin); err != nil {
			return c, fmt.Errorf("the CORS origin %.100q: %w", origin, err)
		}
	}
	return c, nil
}
