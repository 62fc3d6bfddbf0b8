package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/textfile"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/trustcard"
)

const maxAnswerBytes = 1 << 20

// answer is an HTTP answer, read whole.
type answer struct {
	status int
	body   []byte
	// date is zero if the server sent none.
	date, received time.Time
}

// get sends no credential and follows no redirect.
func (e *exam) get(ctx context.Context, address string, trust *tls.Config) (answer, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return answer{}, err
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: trust, DisableKeepAlives: true}
	response, err := (&http.Client{Transport: transport, Timeout: e.Patience, CheckRedirect: a2ahttp.NoRedirects}).Do(request)
	if err != nil {
		return answer{}, err
	}
	defer func() { _ = response.Body.Close() }() // It was only read.
	a := answer{status: response.StatusCode, received: time.Now()}
	if response.Header.Get("Age") == "" { // A cache keeps the date of the original.
		a.date, _ = http.ParseTime(response.Header.Get("Date"))
	}
	a.body, err = io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	return a, err
}

func (e *exam) gateways(ctx context.Context) {
	for _, c := range e.file.OfType(trustcard.Gateway) {
		address, trust := strings.TrimRight(c.Gateway.PublicURL, "/"), &tls.Config{MinVersion: tls.VersionTLS12}
		local := "http://"
		if pair, err := tls.LoadX509KeyPair(c.Gateway.CertFile, c.Gateway.KeyFile); err == nil && address == "" {
			// The address it listens on need not be in its certificate.
			local, trust.RootCAs = "https://", x509.NewCertPool()
			if trust.RootCAs.AddCert(pair.Leaf); len(pair.Leaf.DNSNames) > 0 {
				trust.ServerName = strings.Replace(pair.Leaf.DNSNames[0], "*", "any", 1)
			}
		}
		if address == "" && (!holds(e.here, c.Name) || strings.HasSuffix(c.Listen, ":0")) {
			e.skip(c.ID, "its address is not known here: set gateway.public_url")
			continue
		}
		e.gateway(ctx, c.ID, cmp.Or(address, local+meshfile.Dialable(c.Listen)), trust)
	}
}

func (e *exam) gateway(ctx context.Context, id, address string, trust *tls.Config) {
	a, err := e.get(ctx, address+"/readyz", trust)
	var ready struct {
		Status string `json:"status"`
	}
	switch {
	case err != nil:
		e.problem(id, err.Error(), "start it with `trustmesh up` or `trustmesh run "+id+"`; if it runs elsewhere, set gateway.public_url")
	case strictjson.Unmarshal(a.body, &ready) != nil || ready.Status == "":
		e.problem(id, fmt.Sprintf("%s answers %d, and not as a gateway does", address, a.status),
			"stop what holds the port, or correct `listen`, gateway.public_url or the proxy in front")
	case a.status != http.StatusOK:
		e.problem(id, fmt.Sprintf("it is not ready: %.200q", ready.Status), "mend the broker, the database or the iam component, whichever it names")
	default:
		e.ok(id, "is ready at %s", address)
	}
}

func (e *exam) providers(ctx context.Context) {
	type source struct{ address, caFile string }
	seen := map[source]bool{}
	once := func(c meshfile.Component, s source, examine func(context.Context, meshfile.Component, string, *tls.Config)) {
		if seen[s] {
			return
		}
		seen[s] = true
		trust, err := trusting(s.caFile)
		if err != nil {
			e.problem(s.address, err.Error(), "point oidc.ca_file at the PEM certificates of the provider's authority")
			return
		}
		examine(ctx, c, s.address, trust)
	}
	for _, c := range e.file.Components {
		for _, issuer := range c.Issuers {
			once(c, source{address: issuer}, e.issuer)
		}
		switch signOn := c.SSO("", e.file.Dir()); {
		case c.Type != trustcard.Gateway:
		case signOn.OIDC != nil:
			once(c, source{signOn.OIDC.Issuer, signOn.OIDC.CAFile}, e.issuer)
		case signOn.OAuth2Service != nil:
			once(c, source{address: signOn.OAuth2Service.URL}, e.service)
		}
	}
	if len(seen) == 0 {
		e.skip("none", "the mesh file names no provider")
	}
}

func trusting(caFile string) (*tls.Config, error) {
	trust := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile == "" {
		return trust, nil
	}
	text, err := textfile.Read(caFile, maxAnswerBytes)
	if trust.RootCAs = x509.NewCertPool(); err == nil && !trust.RootCAs.AppendCertsFromPEM([]byte(text)) {
		err = fmt.Errorf("%s holds no PEM certificate", caFile)
	}
	return trust, err
}

// reach reports a provider that is away or whose clock is off.
func (e *exam) reach(ctx context.Context, c meshfile.Component, subject, address string, trust *tls.Config) (answer, bool) {
	a, err := e.get(ctx, address, trust)
	if err == nil && a.status >= http.StatusInternalServerError {
		err = fmt.Errorf("it answers %d", a.status)
	}
	if err != nil {
		e.problem(subject, "it cannot be reached: "+err.Error(),
			"start the provider or correct its address in the mesh file; check DNS, the firewall and HTTPS_PROXY, and for a private authority set oidc.ca_file")
		return a, false
	}
	if !a.date.IsZero() {
		e.judgeClock(subject, a.date.Sub(a.received), c)
	}
	return a, true
}

func (e *exam) service(ctx context.Context, c meshfile.Component, address string, trust *tls.Config) {
	if _, reached := e.reach(ctx, c, address, address, trust); reached {
		e.ok(address, "the OAuth2 service answers")
	}
}

func (e *exam) issuer(ctx context.Context, c meshfile.Component, issuer string, trust *tls.Config) {
	a, reached := e.reach(ctx, c, issuer, strings.TrimSuffix(issuer, "/")+"/.well-known/openid-configuration", trust)
	var found struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	switch {
	case !reached:
	case a.status != http.StatusOK || strictjson.Unmarshal(a.body, &found) != nil:
		e.problem(issuer, fmt.Sprintf("it answers %d, with no discovery document", a.status), "give the issuer's whole URL, with its realm or tenant")
	case found.Issuer != issuer:
		e.problem(issuer, fmt.Sprintf("it calls itself %.200q", found.Issuer), "make the issuer in the mesh file the same, character for character")
	case !weburl.IsProtected(found.Keys):
		e.problem(issuer, fmt.Sprintf("its keys are at %.200q", found.Keys), "have the provider announce a jwks_uri with https")
	default:
		e.issuerKeys(ctx, issuer, found.Keys, trust)
	}
}

func (e *exam) issuerKeys(ctx context.Context, issuer, address string, trust *tls.Config) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	switch a, err := e.get(ctx, address, trust); {
	case err != nil:
		e.problem(issuer, "its keys cannot be fetched: "+err.Error(), "let this machine reach the provider's jwks_uri")
	case a.status != http.StatusOK || strictjson.Unmarshal(a.body, &set) != nil || len(set.Keys) == 0:
		e.problem(issuer, fmt.Sprintf("its jwks_uri answers %d, with no keys", a.status), "give the provider a signing key")
	default:
		e.ok(issuer, "it publishes its signing keys")
	}
}
