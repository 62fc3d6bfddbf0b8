package hub

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

var errIssuerDown = errors.New("the identity provider cannot be asked")

// issuer fetches an identity provider's documents, each at most once in a
// cooldown. Nothing is kept longer: enrolment is rare, and a key that the
// provider withdraws should stop working at once.
type issuer struct {
	transport http.RoundTripper

	mu        sync.Mutex
	documents map[string]document
}

type document struct {
	body []byte
	err  error
	at   time.Time
}

func newIssuers(config Config) map[string]*issuer {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: config.InsecureSkipTLSVerify}, //nolint:gosec // The operator asked for it.
	}
	issuers := map[string]*issuer{}
	for _, name := range config.Issuers {
		issuers[strings.TrimSuffix(name, "/")] = &issuer{transport: transport, documents: map[string]document{}}
	}
	return issuers
}

func (i *issuer) get(address string) ([]byte, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for old, d := range i.documents {
		if time.Since(d.at) >= issuerCooldown {
			delete(i.documents, old)
		}
	}
	d, fresh := i.documents[address]
	if !fresh {
		d.body, d.err = i.fetch(address)
		d.at = time.Now()
		i.documents[address] = d
	}
	return d.body, d.err
}

// fetch takes no caller's context: one who hangs up must not spoil it for the rest.
func (i *issuer) fetch(address string) ([]byte, error) {
	if !weburl.IsProtected(address) {
		return nil, fmt.Errorf("%.200q is neither https nor on loopback", address)
	}
	ctx, cancel := context.WithTimeout(context.Background(), issuerTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil) //nolint:gosec // A trusted issuer's address, or one that it announces.
	if err != nil {
		return nil, err
	}
	response, err := i.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxDocumentBytes+1))
	if response.StatusCode != http.StatusOK || len(body) > maxDocumentBytes {
		return nil, fmt.Errorf("%s answered %d, where 200 and at most %d bytes were expected", address, response.StatusCode, maxDocumentBytes)
	}
	return body, err
}

// RoundTrip is how go-oidc reads the documents.
func (i *issuer) RoundTrip(r *http.Request) (*http.Response, error) {
	body, err := i.get(r.URL.String())
	if err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(body)), Request: r}, nil
}

func (i *issuer) provider(ctx context.Context, name string) (*oidc.Provider, error) {
	provider, err := oidc.NewProvider(ctx, name)
	if err != nil {
		return nil, err
	}
	var found struct {
		Keys string `json:"jwks_uri"`
	}
	if err := provider.Claims(&found); err != nil {
		return nil, err
	}
	_, err = i.get(found.Keys) // Inside Verify, an outage would look like a bad signature.
	return provider, err
}

// verifyJWT returns who an OIDC token is for, and when it expires.
func (h *Hub) verifyJWT(ctx context.Context, token string) (id policy.Identity, expires time.Time, _ error) {
	var unverified jwt.RegisteredClaims
	if _, _, err := jwt.NewParser().ParseUnverified(token, &unverified); err != nil {
		return id, expires, errors.New("the token is not a JWT")
	}
	trusted := h.issuers[strings.TrimSuffix(unverified.Issuer, "/")]
	if trusted == nil {
		return id, expires, fmt.Errorf("the hub does not trust the issuer %.120q", unverified.Issuer)
	}
	ctx = oidc.ClientContext(ctx, &http.Client{Transport: trusted})
	provider, err := trusted.provider(ctx, unverified.Issuer)
	if err != nil {
		return id, expires, fmt.Errorf("%w: %w", errIssuerDown, err)
	}
	verified, err := provider.VerifierContext(ctx, &oidc.Config{SkipClientIDCheck: true, Now: h.config.Now}).Verify(ctx, token)
	if err != nil {
		return id, expires, err
	}
	if !slices.ContainsFunc(verified.Audience, func(a string) bool {
		return slices.Contains(h.config.Audiences, a) || a != "" && a == h.config.ClientID
	}) {
		return id, expires, fmt.Errorf("the token is for the audience %.80q, and the hub accepts %q", verified.Audience, h.config.Audiences)
	}
	var claims json.RawMessage
	if err := verified.Claims(&claims); err != nil {
		return id, expires, err
	}
	id, err = policy.IdentityFromClaims(claims)
	return id, verified.Expiry, err
}
