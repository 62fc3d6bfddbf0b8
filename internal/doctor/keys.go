package doctor

import (
	"context"
	"crypto/tls"
	"time"

	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

// renewWithin is shorter than the margin at which certificates are renewed automatically.
const renewWithin = 7 * 24 * time.Hour

func (e *exam) keys(context.Context) {
	if b := e.file.Broker; b.Embedded {
		e.certificate("the broker", b.CertFile, b.KeyFile)
	}
	for _, c := range e.here {
		e.signingKey(c)
		e.certificate(c.ID, c.Login.CertFile, c.Login.KeyFile)
		e.certificate(c.ID, c.TLSCertFile, c.TLSKeyFile)
		if c.Type == trustcard.Gateway {
			e.certificate(c.ID, c.Gateway.CertFile, c.Gateway.KeyFile)
		}
	}
}

func (e *exam) signingKey(c meshfile.Component) {
	fix := "restore it from a backup, or move it away and restart " + c.ID + " to have a new key made"
	switch {
	case !c.TrustManager.Enabled:
		return
	case c.TrustCard.PEMFile != "":
		fix = "point trustcard.pem_file at an unencrypted P-256 private key"
	case c.TrustCard.Keys == meshfile.EphemeralKeys:
		e.skip(c.ID, "its key is ephemeral")
		return
	case !launch.HasKeys(e.file, c):
		e.skip(c.ID, "it has made no key here yet")
		return
	}
	if ring, err := launch.KeyRing(e.file, c); err != nil {
		e.problem(c.ID, err.Error(), fix)
	} else {
		e.ok(c.ID, "signs with %s", ring.Current().ID())
	}
}

func (e *exam) certificate(owner, certFile, keyFile string) {
	if certFile == "" {
		return
	}
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		e.problem(owner, "the certificate "+certFile+": "+err.Error(), "name a PEM certificate and the key that belongs to it")
		return
	}
	detail := "the certificate " + certFile + " is valid until " + pair.Leaf.NotAfter.UTC().Format(time.RFC3339)
	if time.Until(pair.Leaf.NotAfter) < renewWithin {
		e.problem(owner, detail, "renew it, and restart "+owner)
		return
	}
	e.ok(owner, "%s", detail)
}
