package nats

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"

	natsio "github.com/nats-io/nats.go"
	"go.uber.org/zap"
)

// Config says where the broker is and how to log in. Give one way to log in:
// a password, an NKey, a credentials file or a client certificate. A client
// certificate may also accompany any of the others.
type Config struct {
	// URL is nats://host:port, or tls://host:port to insist on TLS. Separate a
	// cluster's servers with commas.
	URL string

	User     string
	Password string
	// NKeyFile holds the seed of a user NKey.
	NKeyFile string
	// CredentialsFile holds a user JWT and its seed, for operator mode.
	CredentialsFile string
	// CertFile and KeyFile hold a client certificate and its key, in PEM.
	CertFile, KeyFile string

	// CAFile holds the authorities that may vouch for the server, in PEM.
	// The default is the system's.
	CAFile string

	// Logger hears of disconnections and denials. The default discards.
	Logger *zap.Logger
}

func (c Config) options() ([]natsio.Option, error) {
	secure, err := c.checkURL()
	if err != nil {
		return nil, err
	}
	login, err := c.login()
	if err != nil {
		return nil, err
	}
	options := []natsio.Option{natsio.Name(c.User), login}
	if secure {
		options = append(options, natsio.Secure(&tls.Config{MinVersion: tls.VersionTLS12}))
	}
	if c.CAFile != "" {
		options = append(options, natsio.RootCAs(c.CAFile))
	}
	if (c.CertFile == "") != (c.KeyFile == "") {
		return nil, errors.New("a client certificate needs both its certificate file and its key file")
	}
	if c.CertFile != "" {
		options = append(options, natsio.ClientCert(c.CertFile, c.KeyFile))
	}
	return options, nil
}

// checkURL never quotes the URL, in case someone put a password in it.
func (c Config) checkURL() (secure bool, err error) {
	for server := range strings.SplitSeq(c.URL, ",") {
		u, err := url.Parse(strings.TrimSpace(server))
		if err != nil || u.Host == "" || (u.Scheme != "nats" && u.Scheme != "tls") {
			return false, errors.New("the broker URL must look like nats://host:4222 or tls://host:4222")
		}
		if u.User != nil {
			return false, errors.New("the broker URL holds a login, which would reach logs: give it as user and password instead")
		}
		secure = secure || u.Scheme == "tls"
	}
	return secure, nil
}

// login returns nil, which the client skips, when there is only a certificate.
func (c Config) login() (natsio.Option, error) {
	switch {
	case c.Password != "" && c.NKeyFile+c.CredentialsFile != "", c.NKeyFile != "" && c.CredentialsFile != "":
		return nil, errors.New("give only one of a password, an NKey file and a credentials file")
	case c.Password != "":
		return natsio.UserInfo(c.User, c.Password), nil
	case c.NKeyFile != "":
		option, err := natsio.NkeyOptionFromSeed(c.NKeyFile)
		if err != nil {
			return nil, fmt.Errorf("NKey file %s: %w", c.NKeyFile, err)
		}
		return option, nil
	case c.CredentialsFile != "":
		if _, err := os.Stat(c.CredentialsFile); err != nil {
			return nil, fmt.Errorf("credentials file: %w", err)
		}
		return natsio.UserCredentials(c.CredentialsFile), nil
	case c.CertFile == "":
		return nil, errors.New("no broker login: give a password, an NKey file, a credentials file or a client certificate")
	}
	return nil, nil
}
