package meshfile

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

const (
	defaultBrokerURL = "embedded://127.0.0.1:4222"
	// Room for the largest card, or a token and a little text.
	minMessageBytes = 64 << 10
)

// brokerScheme is what the start of a broker's URL says.
type brokerScheme struct {
	port      string
	mqtt, tls bool
}

var brokerSchemes = map[string]brokerScheme{
	"embedded": {port: "4222"},
	"nats":     {port: "4222"},
	"tls":      {port: "4222", tls: true},
	"mqtt":     {port: "1883", mqtt: true},
	"mqtts":    {port: "8883", mqtt: true, tls: true},
	"solace":   {port: "1883", mqtt: true},
	"solaces":  {port: "8883", mqtt: true, tls: true},
}

// Broker is the file's broker block.
type Broker struct {
	URL string `yaml:"url"`
	// CAFile is what components check the broker's certificate against.
	CAFile string `yaml:"ca_file"`

	// These describe the server, for the embedded broker and for `acl compile`.
	CertFile        string `yaml:"cert_file"`
	KeyFile         string `yaml:"key_file"`
	ClientCAFile    string `yaml:"client_ca_file"`
	MaxMessageBytes int    `yaml:"max_message_bytes"`

	Embedded bool
	// MQTT is set for Mosquitto and Solace, and TLS if the URL insists on it.
	MQTT, TLS bool
	// Address is host:port of the first server.
	Address string
}

// Login is a component's broker block: how it logs in, if not with the password
// in its state folder.
type Login struct {
	Password        string `yaml:"password"`
	NKeyFile        string `yaml:"nkey_file"`
	CredentialsFile string `yaml:"credentials_file"`
	CertFile        string `yaml:"cert_file"`
	KeyFile         string `yaml:"key_file"`
	// NKey is the public key, for compiling without the seed at hand.
	NKey string `yaml:"nkey"`
}

func (f *File) checkBroker(node yamlconf.Node) error {
	b, at := &f.Broker, node.At("url")
	for i, server := range strings.Split(b.URL, ",") {
		u, err := url.Parse(strings.TrimSpace(server))
		switch {
		case err != nil || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "":
			return at.Errorf("the broker's url must look like %s or nats://host:4222", defaultBrokerURL)
		case u.User != nil:
			return at.Errorf("the broker's url may hold no login: each component has its own")
		}
		scheme, known := brokerSchemes[u.Scheme]
		if !known || (u.Scheme == "embedded" || scheme.mqtt) && strings.Contains(b.URL, ",") {
			return at.Errorf("the scheme %.20q is not supported here: use one embedded://, mqtt://, mqtts://, solace:// or solaces:// address, "+
				"or nats:// or tls:// addresses", u.Scheme)
		}
		port := cmp.Or(u.Port(), scheme.port)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return at.Errorf("the broker's port must be from 0 to 65535")
		}
		if i == 0 {
			b.Embedded, b.Address = u.Scheme == "embedded", net.JoinHostPort(u.Hostname(), port)
			b.MQTT, b.TLS = scheme.mqtt, scheme.tls
		}
	}
	if b.MQTT && !b.TLS && b.CAFile+b.CertFile != "" {
		return at.Errorf("the broker has TLS files, but its url would connect without TLS: use mqtts:// or solaces://")
	}
	if (b.CertFile == "") != (b.KeyFile == "") || b.ClientCAFile != "" && b.CertFile == "" {
		return node.Errorf("the broker's TLS needs both cert_file and key_file")
	}
	if size := b.MaxMessageBytes; size != 0 && (size < minMessageBytes || size > broker.MaxMessageBytes) {
		return node.At("max_message_bytes").Errorf("max_message_bytes must be from %d to %d", minMessageBytes, broker.MaxMessageBytes)
	}
	b.CAFile, b.CertFile, b.KeyFile, b.ClientCAFile = f.resolve(b.CAFile), f.resolve(b.CertFile), f.resolve(b.KeyFile), f.resolve(b.ClientCAFile)
	return nil
}

// Servers returns a copy of the file for each server in the broker's URL, which names only that one.
func (f *File) Servers() (copies []*File) {
	if !strings.Contains(f.Broker.URL, ",") {
		return []*File{f}
	}
	for server := range strings.SplitSeq(f.Broker.URL, ",") {
		own := *f
		own.Broker.URL = strings.TrimSpace(server)
		u, _ := url.Parse(own.Broker.URL) // checkBroker has parsed it.
		own.Broker.Address = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), brokerSchemes[u.Scheme].port))
		if strings.Contains(f.Broker.URL, "tls://") { // One such server makes a component insist on TLS with all.
			own.Broker.URL = "tls://" + u.Host
		}
		copies = append(copies, &own)
	}
	return copies
}

// CheckServer reports why a server configured from this block, for MQTT or else
// for NATS, would not answer at its URL.
func (b Broker) CheckServer(mqtt bool) error {
	switch {
	case mqtt && !b.MQTT:
		return errors.New("components would speak NATS to this broker: set broker.url to mqtt://host:1883, or use --format nats")
	case !mqtt && b.MQTT:
		return errors.New("components would speak MQTT to this broker: set broker.url to nats://host:4222, or choose another --format")
	case b.TLS && b.CertFile == "":
		return errors.New("the broker's url asks for TLS: set broker.cert_file and key_file")
	}
	return nil
}

// DialURL is where components connect.
func (b Broker) DialURL() string {
	switch {
	case !b.Embedded:
		return b.URL
	case b.CertFile != "":
		return "tls://" + Dialable(b.Address)
	}
	return "nats://" + Dialable(b.Address)
}

// Dialable turns an address that listens on every interface into one that a
// client on this machine can use.
func Dialable(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return address
}

func (f *File) checkLogin(l *Login, node yamlconf.Node) error {
	ways := 0
	for _, way := range []string{l.Password, l.NKeyFile + l.NKey, l.CredentialsFile} {
		if way != "" {
			ways++
		}
	}
	switch {
	case ways > 1:
		return node.Errorf("give only one of password, an NKey and credentials_file")
	case f.Broker.MQTT && l.NKeyFile+l.NKey+l.CredentialsFile != "":
		return node.Errorf("NKeys and credentials files are for NATS: on MQTT, log in with a password or a client certificate")
	case node.Has("password") && l.Password == "":
		return node.At("password").Errorf("the password is empty: give one, or remove the key to have one made")
	case (l.CertFile == "") != (l.KeyFile == ""):
		return node.Errorf("a client certificate needs both cert_file and key_file")
	}
	l.NKeyFile, l.CredentialsFile, l.CertFile, l.KeyFile = f.resolve(l.NKeyFile), f.resolve(l.CredentialsFile), f.resolve(l.CertFile), f.resolve(l.KeyFile)
	return nil
}
