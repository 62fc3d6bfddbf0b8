package launch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nats-io/nkeys"
	"go.uber.org/zap"
	"golang.org/x/crypto/bcrypt"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/mqtt"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	keysFile     = "keys.json" // Written by [trustcard.OpenKeyRing].
	passwordFile = "broker-password"
	// The hash is kept so that compiling twice gives the same text.
	passwordHashFile = "broker-password.bcrypt"
	maxPasswordBytes = 72 // bcrypt's limit.
)

// ConfigError is a fault in a key or a login that the configuration names.
type ConfigError struct{ error }

func (e ConfigError) Unwrap() error { return e.error }

// LoginFromEnv lays what the environment gives to a component run alone over the
// mesh file's login. The secret and the client certificate are each replaced whole.
func LoginFromEnv(written meshfile.Login) meshfile.Login {
	login := meshfile.Login{
		Password: os.Getenv("TRUSTMESH_BROKER_PASSWORD"), NKeyFile: os.Getenv("TRUSTMESH_BROKER_NKEY_FILE"),
		CredentialsFile: os.Getenv("TRUSTMESH_BROKER_CREDENTIALS_FILE"),
		CertFile:        os.Getenv("TRUSTMESH_BROKER_CERT_FILE"), KeyFile: os.Getenv("TRUSTMESH_BROKER_KEY_FILE"),
	}
	if login.Password+login.NKeyFile+login.CredentialsFile == "" {
		login.Password, login.NKeyFile, login.NKey, login.CredentialsFile = written.Password, written.NKeyFile, written.NKey, written.CredentialsFile
	}
	if login.CertFile+login.KeyFile == "" {
		login.CertFile, login.KeyFile = written.CertFile, written.KeyFile
	}
	return login
}

// PasswordPath is where a component's broker password is kept, unless its login gives one.
func PasswordPath(f *meshfile.File, c meshfile.Component) string {
	return filepath.Join(f.ComponentDir(c), passwordFile)
}

// Password returns a component's broker password, making one on first use.
func Password(f *meshfile.File, c meshfile.Component) (string, error) {
	if c.Login.Password != "" {
		return c.Login.Password, nil
	}
	return statefile.EnsureSecret(PasswordPath(f, c), "")
}

// AdminKey returns the bootstrap API key, making one on first use.
func AdminKey(f *meshfile.File) (string, error) {
	if key := os.Getenv("TRUSTMESH_ADMIN_API_KEY"); key != "" {
		return key, nil
	}
	return statefile.EnsureSecret(f.AdminKeyPath(), "tm_")
}

// Dial logs in to the mesh's broker as a component, waiting for the broker if need be.
func Dial(ctx context.Context, f *meshfile.File, c meshfile.Component, log *zap.Logger) (broker.Conn, error) {
	l := c.Login
	if err := checkLogin(f.Broker, l); err != nil {
		return nil, ConfigError{err}
	}
	if l == (meshfile.Login{}) {
		var err error
		if l.Password, err = Password(f, c); err != nil {
			return nil, err
		}
	}
	if f.Broker.MQTT {
		return mqtt.Dial(ctx, mqtt.Config{
			URL: f.Broker.DialURL(), CAFile: f.Broker.CAFile, User: c.ID, Password: l.Password, Logger: log,
			CertFile: l.CertFile, KeyFile: l.KeyFile,
		})
	}
	return nats.Dial(ctx, nats.Config{
		URL: f.Broker.DialURL(), CAFile: f.Broker.CAFile, User: c.ID, Password: l.Password, Logger: log,
		NKeyFile: l.NKeyFile, CredentialsFile: l.CredentialsFile, CertFile: l.CertFile, KeyFile: l.KeyFile,
	})
}

// checkLogin finds what the broker would only refuse, without saying why.
func checkLogin(b meshfile.Broker, l meshfile.Login) error {
	switch {
	case b.MQTT && l.NKeyFile+l.CredentialsFile != "":
		return errors.New("NKeys and credentials files are for NATS: on MQTT, log in with a password or a client certificate")
	case l.NKey != "" && l.NKeyFile == "":
		return errors.New("only its public NKey is known: name the seed's file in nkey_file or TRUSTMESH_BROKER_NKEY_FILE")
	case b.ClientCAFile != "" && l.CertFile == "":
		return errors.New("the broker demands a client certificate: set cert_file and key_file in the component's broker block")
	}
	for _, path := range []string{b.CAFile, l.NKeyFile, l.CredentialsFile, l.CertFile, l.KeyFile} {
		if _, err := os.Stat(path); path != "" && err != nil {
			return fmt.Errorf("a file for the broker login: %w", err)
		}
	}
	return nil
}

// HasLogin reports whether this machine already holds a component's way to log in.
func HasLogin(f *meshfile.File, c meshfile.Component) bool {
	if c.Login != (meshfile.Login{}) {
		return checkLogin(f.Broker, c.Login) == nil
	}
	_, err := os.Stat(PasswordPath(f, c))
	return err == nil
}

// HasKeys reports whether a component has left its keys in this state folder.
func HasKeys(f *meshfile.File, c meshfile.Component) bool {
	_, err := os.Stat(filepath.Join(f.ComponentDir(c), keysFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// KeyRing opens a component's keys as its settings say.
func KeyRing(f *meshfile.File, c meshfile.Component) (*trustcard.KeyRing, error) {
	switch {
	case c.TrustCard.PEMFile != "":
		ring, err := trustcard.PEMKeyRing(c.TrustCard.PEMFile)
		if err != nil {
			return nil, ConfigError{err}
		}
		return ring, nil
	case c.TrustCard.Keys == meshfile.EphemeralKeys || !c.TrustManager.Enabled:
		return trustcard.EphemeralKeyRing()
	}
	return trustcard.OpenKeyRing(f.ComponentDir(c))
}

// CompileNATS returns the mesh's nats-server configuration, making the passwords
// that are missing.
func CompileNATS(f *meshfile.File) (string, error) {
	grants, err := f.ACL().Grants()
	if err != nil {
		return "", err
	}
	b := f.Broker
	server := acl.NATSServer{
		Listen: b.Address, Logins: map[string]acl.Login{}, MaxMessageBytes: b.MaxMessageBytes,
		CertFile: b.CertFile, KeyFile: b.KeyFile, ClientCAFile: b.ClientCAFile,
	}
	for i := 0; b.ClientCAFile == "" && i < len(f.Components); i++ {
		c := f.Components[i]
		if server.Logins[c.ID], err = publicLogin(f, c); err != nil {
			return "", fmt.Errorf("the login of %s: %w", c.ID, err)
		}
	}
	return acl.CompileNATS(grants, server)
}

func publicLogin(f *meshfile.File, c meshfile.Component) (login acl.Login, err error) {
	switch l := c.Login; {
	case l.NKey != "":
		login.NKey = l.NKey
	case l.NKeyFile != "":
		login.NKey, err = publicNKey(l.NKeyFile)
	case l.CredentialsFile != "":
		err = errors.New("a credentials file carries its own permissions, which a server's configuration cannot set: use a password, an NKey or a certificate")
	case l.CertFile != "" && l.Password == "":
		err = errors.New("logging in by certificate needs broker.client_ca_file")
	default:
		login.PasswordHash, err = passwordHash(f, c)
	}
	return login, err
}

func publicNKey(path string) (string, error) {
	text, err := statefile.ReadSecret(path)
	if err != nil {
		return "", err
	}
	pair, err := nkeys.ParseDecoratedUserNKey([]byte(text))
	if err != nil {
		return "", fmt.Errorf("%s holds no user NKey seed: %w", path, err)
	}
	defer pair.Wipe()
	return pair.PublicKey()
}

func passwordHash(f *meshfile.File, c meshfile.Component) (string, error) {
	password, err := Password(f, c)
	if err != nil {
		return "", err
	}
	if len(password) > maxPasswordBytes {
		return "", fmt.Errorf("NATS reads only the first %d bytes of a password: choose a shorter one", maxPasswordBytes)
	}
	path := filepath.Join(f.ComponentDir(c), passwordHashFile)
	if hash, err := statefile.ReadSecret(path); err == nil && bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) == nil {
		return hash, nil
	}
	cost := bcrypt.DefaultCost
	if isRandom(c, password) {
		cost = bcrypt.MinCost
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), cost)
	if err != nil {
		return "", err
	}
	return string(hash), statefile.Write(path, append(hash, '\n'))
}

// isRandom reports whether a password is one that [Password] made. A slow hash
// adds nothing to 256 random bits, and would slow every reconnect.
func isRandom(c meshfile.Component, password string) bool {
	return c.Login.Password == "" && len(password) >= 43
}
