package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nkeys"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

type certificate struct {
	*x509.Certificate
	key *ecdsa.PrivateKey
}

// issue writes NAME.crt and NAME.key. Without a parent it makes an authority.
func (s *site) issue(name string, parent *certificate) *certificate {
	c := &certificate{&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: parent == nil, BasicConstraintsValid: true,
	}, brokertest.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	if parent == nil {
		parent = c
	}
	der := brokertest.Must(x509.CreateCertificate(rand.Reader, c.Certificate, parent.Certificate, &c.key.PublicKey, parent.key))
	c.Certificate = brokertest.Must(x509.ParseCertificate(der))
	s.write(name+".crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	s.write(name+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: brokertest.Must(x509.MarshalPKCS8PrivateKey(c.key))}))
	return c
}

// nkey writes a seed as a Windows editor would, and returns its public key.
func (s *site) nkey(name string) string {
	pair := brokertest.Must(nkeys.CreateUser())
	seed := string(brokertest.Must(pair.Seed()))
	s.write(name, []byte(seed+"\r\n"))
	s.secrets = append(s.secrets, seed)
	return brokertest.Must(pair.PublicKey())
}

func (s *site) setLogin(id, login string) {
	s.t.Helper()
	s.edit("id: "+id+",", "id: "+id+", broker: {"+login+"},")
}

func (s *site) useTLS(more string) *certificate {
	s.t.Helper()
	ca := s.issue("ca", nil)
	s.issue("broker", ca)
	s.edit("\nbroker:\n", "\nbroker:\n  ca_file: ca.crt\n  cert_file: broker.crt\n  key_file: broker.key\n"+more)
	return ca
}

func TestNKeysAndPasswordsOverTLS(t *testing.T) {
	s := newSite(t)
	s.useTLS("")
	s.edit("embedded://", "tls://")
	const password = `a "quoted" #pass: {word} é`
	s.env, s.secrets = []string{"PLANNER_PASSWORD=" + password}, []string{password}
	s.setLogin("planner", `password: "${PLANNER_PASSWORD}"`)
	s.nkey("web.nk")
	s.setLogin("web", "nkey_file: web.nk")
	s.setLogin("whoami", "nkey: "+s.nkey("elsewhere.nk"))
	s.compile()
	s.natsServer()
	for _, id := range []string{"iam", "web", "planner"} {
		s.serve("run", id)
	}
	wantFailure(t, s.start("run", "whoami"), exitUsage, "TRUSTMESH_BROKER_NKEY_FILE")
	s.env = append(s.env, "TRUSTMESH_BROKER_NKEY_FILE=elsewhere.nk")
	s.serve("run", "whoami")
	s.mustServe()

	s.nkey("elsewhere.nk")
	wantFailure(t, s.start("run", "whoami"), exitFailed, "refused the login")
	s.issue("ca", nil)
	wantFailure(t, s.start("run", "whoami"), exitFailed, "certificate")
}

func TestClientCertificatesOnTheEmbeddedBroker(t *testing.T) {
	s := newSite(t)
	ca := s.useTLS("  client_ca_file: ca.crt\n")
	s.edit("id: iam}", "id: iam, external: false}")
	for id := range strings.FieldsSeq("web iam planner whoami") {
		s.issue(id, ca)
		s.setLogin(id, fmt.Sprintf("cert_file: %s.crt, key_file: %[1]s.key", id))
	}
	wantFailure(t, s.start("up"), exitUsage, "echo: the broker demands a client certificate")
	s.issue("echo", ca)
	s.setLogin("echo", "cert_file: echo.crt, key_file: echo.key")
	s.serve("up")
	s.mustServe()

	s.issue("stranger", ca)
	s.env = []string{"TRUSTMESH_BROKER_CERT_FILE=stranger.crt", "TRUSTMESH_BROKER_KEY_FILE=stranger.key"}
	wantFailure(t, s.start("run", "echo"), exitFailed, "refused the login")
}
