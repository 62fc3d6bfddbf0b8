package mqtt

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"

	"go.uber.org/zap"
)

// Config says where the broker is and how to log in: with a password, a client
// certificate or both.
type Config struct {
	// URL is mqtt://host:1883, or mqtts://host:8883 for TLS. For the MQTT
	// service of a Solace message VPN, use solace:// or solaces://.
	URL string

	User     string
	Password string
	// CertFile and KeyFile hold a client certificate and its key, in PEM.
	// They are read again at each connection, so they can be renewed in place.
	CertFile, KeyFile string

	// CAFile holds the authorities that may vouch for the server, in PEM.
	// The default is the system's.
	CAFile string

	// Logger hears of disconnections and denials. The default discards.
	Logger *zap.Logger
}

// endpoint is what a URL says.
type endpoint struct {
	host, port     string
	secure, solace bool
}

var schemes = map[string]endpoint{
	"mqtt":    {port: "1883"},
	"mqtts":   {port: "8883", secure: true},
	"solace":  {port: "1883", solace: true},
	"solaces": {port: "8883", solace: true, secure: true},
}

func (e endpoint) address() string { return net.JoinHostPort(e.host, e.port) }

// check never quotes the URL, in case someone put a password in it.
func (c Config) check() (endpoint, error) {
	u, err := url.Parse(c.URL)
	if err != nil {
		u = &url.URL{}
	}
	e, known := schemes[u.Scheme]
	switch {
	case !known || u.Hostname() == "" || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "":
		return e, errors.New("the broker URL must look like mqtt://host:1883, with mqtt, mqtts, solace or solaces as its scheme")
	case u.User != nil:
		return e, errors.New("the broker URL holds a login, which would reach logs: give it as user and password instead")
	case (c.CertFile == "") != (c.KeyFile == ""):
		return e, errors.New("a client certificate needs both its certificate file and its key file")
	case !e.secure && c.CertFile+c.CAFile != "":
		return e, fmt.Errorf("there are TLS files, but %s:// connects without TLS: use %[1]ss://", u.Scheme)
	case c.CertFile == "" && (c.User == "" || c.Password == ""):
		return e, errors.New("no broker login: give a user and a password, or a client certificate")
	case len(c.User) > maxStringBytes || len(c.Password) > maxStringBytes:
		return e, fmt.Errorf("MQTT carries at most %d bytes of a user or a password", maxStringBytes)
	}
	e.host, e.port = u.Hostname(), cmp.Or(u.Port(), e.port)
	return e, nil
}

func (c Config) tls(host string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: host}
	if c.CAFile != "" {
		text, err := os.ReadFile(c.CAFile)
		if err != nil {
			return nil, fmt.Errorf("the CA file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("the CA file %s holds no certificate in PEM", c.CAFile)
		}
	}
	if c.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("the client certificate %s: %w", c.CertFile, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
