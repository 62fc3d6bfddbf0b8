package meshfile

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"

	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

// GatewayKeys are the keys that only a gateway has.
type GatewayKeys struct {
	Listen  string `yaml:"listen"`
	Binding bool   `yaml:"binding"`
	// DefaultAgent may stand here or in the gateway block.
	DefaultAgent string `yaml:"default_agent"`
}

// GatewaySettings is the gateway block.
type GatewaySettings struct {
	DefaultAgent      string   `yaml:"default_agent"`
	Database          string   `yaml:"database"`
	Retention         Seconds  `yaml:"task_retention_seconds"`
	MaxRunningTasks   int      `yaml:"max_running_tasks"`
	CertFile          string   `yaml:"cert_file"`
	KeyFile           string   `yaml:"key_file"`
	PublicURL         string   `yaml:"public_url"`
	CORSOrigins       []string `yaml:"cors_origins"`
	RequestsPerMinute int      `yaml:"requests_per_minute"`
	Burst             int      `yaml:"burst"`
	IAMCache          Seconds  `yaml:"iam_cache_seconds"`
}

// AuditSettings is the audit block.
type AuditSettings struct {
	Database  string  `yaml:"database"`
	Retention Seconds `yaml:"retention_seconds"`
}

func (s GatewaySettings) check(block yamlconf.Node) error {
	if err := cmp.Or(
		checkPositive(block, "task_retention_seconds", int(s.Retention)), checkPositive(block, "max_running_tasks", s.MaxRunningTasks),
		checkPositive(block, "requests_per_minute", s.RequestsPerMinute), checkPositive(block, "burst", s.Burst),
		checkDatabase(block, s.Database),
	); err != nil {
		return err
	}
	if _, err := weburl.Parse(s.PublicURL); s.PublicURL != "" && err != nil {
		return block.At("public_url").Errorf("public_url: %w", err)
	}
	for _, origin := range s.CORSOrigins {
		if _, err := weburl.ParseOrigin(origin); err != nil {
			return block.At("cors_origins").Errorf("the origin %.100q: %w", origin, err)
		}
	}
	return nil
}

// checkDatabase keeps a mistyped URL, password and all, from becoming a file's name.
func checkDatabase(block yamlconf.Node, location string) error {
	switch {
	case block.Has("database") && location == "":
		return block.At("database").Errorf("database is empty: give one, or remove the key to get an SQLite file in the state folder")
	case !database.IsPostgres(location) && (strings.Contains(location, "://") || strings.Contains(location, "=") || location == ":memory:"):
		return block.At("database").Errorf("database must be the path of an SQLite file, or a URL such as postgres://user:password@host/name")
	}
	return nil
}

// database returns a checked location as the stores take it.
func (f *File) database(location string, c *Component, defaultName string) string {
	switch {
	case location == "":
		return filepath.Join(f.ComponentDir(*c), defaultName)
	case database.IsPostgres(location):
		return location
	}
	return f.resolve(location)
}

func (f *File) checkGateway(c *Component) (err error) {
	if _, _, ok := weburl.SplitAddress(c.Listen); !ok {
		return c.node.At("listen").Errorf(`listen must be host:port, as in "127.0.0.1:8080"`)
	}
	s := &c.Gateway
	if (s.CertFile == "") != (s.KeyFile == "") {
		return c.node.At("gateway").Errorf("the gateway's TLS needs both cert_file and key_file")
	}
	s.DefaultAgent, s.Database = cmp.Or(c.DefaultAgent, s.DefaultAgent), f.database(s.Database, c, "tasks.db")
	s.CertFile, s.KeyFile = f.resolve(s.CertFile), f.resolve(s.KeyFile)
	if c.Audit.Database != "" {
		c.Audit.Database = f.database(c.Audit.Database, c, "")
	}
	if c.SignInSettings, err = c.WithEnvironment(os.Getenv); err != nil {
		return err
	}
	if !c.UseAuthorization && !weburl.IsLoopbackAddress(c.Listen) {
		return c.node.At("listen").Errorf("development mode has no authentication, so %s must listen on loopback: "+
			"use 127.0.0.1, or set FRONTEND_USE_AUTHORIZATION and frontend_use_authorization to true", c.ID)
	}
	return nil
}

// findAuthorisers comes after all components are read, since the default
// depends on whether one is of type iam.
func (f *File) findAuthorisers() (err error) {
	mesh := authz.Mesh{Path: f.Path, IAM: f.IAM()}
	for i := 0; err == nil && i < len(f.Components); i++ {
		if c := &f.Components[i]; c.Type == trustcard.Gateway {
			c.Authoriser, err = authz.Find(c.AuthorizationService, mesh)
		}
	}
	return err
}
