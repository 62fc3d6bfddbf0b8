package sso

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

// newClient returns a client that follows no redirect, which could carry a token
// elsewhere, and that bounds its connections and each answer's size and time.
func newClient(caFile string) (*http.Client, error) {
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment, IdleConnTimeout: time.Minute,
		MaxConnsPerHost: maxProviderConnections, MaxIdleConnsPerHost: maxProviderConnections, MaxResponseHeaderBytes: maxAnswerBytes,
	}
	if caFile != "" {
		text, err := textfile.Read(caFile, maxAnswerBytes)
		if err != nil {
			return nil, fmt.Errorf("the provider's CA file: %w", err)
		}
		roots := x509.NewCertPool()
		if !roots.AppendCertsFromPEM([]byte(text)) {
			return nil, fmt.Errorf("the provider's CA file %s holds no PEM certificate", caFile)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	}
	return &http.Client{Transport: boundedTransport{transport}, Timeout: providerTimeout, CheckRedirect: a2ahttp.NoRedirects}, nil
}

type boundedTransport struct{ *http.Transport }

func (t boundedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := t.Transport.RoundTrip(r)
	if err == nil {
		response.Body = http.MaxBytesReader(nil, response.Body, maxAnswerBytes)
	}
	return response, err
}

// ask returns the body of a 200. Its errors never quote a body, which may echo a token.
func ask(client *http.Client, request *http.Request) ([]byte, error) {
	response, err := client.Do(request) //nolint:gosec // The address is the configured provider's.
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }() // It was only read.
	body, err := io.ReadAll(response.Body)
	switch {
	case response.StatusCode != http.StatusOK:
		return nil, &statusError{request.URL.Path, response.StatusCode}
	case err != nil:
		return nil, fmt.Errorf("read the answer of %s, which may have %d bytes: %w", request.URL.Path, maxAnswerBytes, err)
	}
	return body, nil
}

type statusError struct {
	path   string
	status int
}

func (e *statusError) Error() string {
	return fmt.Sprintf("the provider answered %d at %s", e.status, e.path)
}

// saysNo tells a refusal from a provider that is in trouble.
func saysNo(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusUnauthorized || status == http.StatusForbidden
}
