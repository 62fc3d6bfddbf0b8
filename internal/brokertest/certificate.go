package brokertest

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificate is a certificate and its key, in PEM files that go with the test.
type Certificate struct {
	CertFile, KeyFile string

	parsed *x509.Certificate
	key    *ecdsa.PrivateKey
}

// Issue makes a certificate for name and for loopback or, without a parent, an authority.
func Issue(tb testing.TB, name string, parent *Certificate) *Certificate {
	tb.Helper()
	c := &Certificate{key: Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
	c.parsed = &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: parent == nil, BasicConstraintsValid: true,
	}
	parent = cmp.Or(parent, c)
	der := Must(x509.CreateCertificate(rand.Reader, c.parsed, parent.parsed, &c.key.PublicKey, parent.key))
	write := func(kind string, der []byte) string {
		path := filepath.Join(tb.TempDir(), "file.pem")
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			tb.Fatal(err)
		}
		return path
	}
	c.parsed = Must(x509.ParseCertificate(der))
	c.CertFile, c.KeyFile = write("CERTIFICATE", der), write("PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(c.key)))
	return c
}
