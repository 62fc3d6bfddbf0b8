package solace

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const (
	basePath       = "/SEMP/v2/config"
	requestTimeout = time.Minute
	maxAnswerBytes = 16 << 20
	maxPages       = 10_000
	pageSize       = "100"
)

// Client talks to one broker's SEMP v2 configuration API, and to no other address.
type Client struct {
	base, username, password string
	http                     *http.Client
}

// Config says how to reach a broker's management API.
type Config struct {
	// URL is the management address, such as https://broker:1943.
	URL                string
	Username, Password string
}

// NewClient refuses plain HTTP beyond this machine, as passwords would cross it.
func NewClient(cfg Config) (*Client, error) {
	u, err := weburl.Parse(cfg.URL)
	if err != nil {
		return nil, fmt.Errorf("the SEMP address: %w", err)
	}
	if !weburl.IsProtected(cfg.URL) {
		return nil, errors.New("the SEMP address is plain HTTP to another machine, which would show passwords: use https")
	}
	return &Client{
		base: strings.TrimSuffix(strings.TrimRight(u.String(), "/"), basePath) + basePath, username: cfg.Username, password: cfg.Password,
		http: &http.Client{Timeout: requestTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
	}, nil
}

type meta struct {
	ResponseCode int `json:"responseCode"`
	Error        struct {
		Status      string `json:"status"`
		Description string `json:"description"`
	} `json:"error"`
	Paging struct {
		NextPageURI string `json:"nextPageUri"`
	} `json:"paging"`
}

// call returns the body of an answer that reports success. secret, like the
// client's own password, is taken out of what the broker says.
func (c *Client) call(ctx context.Context, method, path string, body []byte, secret string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.SetBasicAuth(c.username, c.password)
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil {
		return nil, err
	}
	var answer struct {
		Meta meta `json:"meta"`
	}
	isSEMP := strictjson.Unmarshal(data, &answer) == nil && answer.Meta.ResponseCode != 0
	switch code := response.StatusCode; {
	case code == http.StatusUnauthorized:
		return nil, errors.New("SEMP refused the login: check the management username and password")
	case !isSEMP:
		return nil, fmt.Errorf("the answer (HTTP %d) is not SEMP's: check the address; redirects are not followed", code)
	case code != http.StatusOK || answer.Meta.ResponseCode != http.StatusOK:
		said := answer.Meta.Error.Status + ": " + answer.Meta.Error.Description
		for _, hidden := range []string{secret, c.password} {
			if hidden != "" {
				said = strings.ReplaceAll(said, hidden, "…")
			}
		}
		return nil, fmt.Errorf("SEMP answered %d %s", answer.Meta.ResponseCode, printable.Clip(said, 300))
	}
	return data, nil
}

// list reads a whole collection. Of a link to the next page it takes only the
// query, so credentials go nowhere else, and a proxy in between does no harm.
func list[T any](ctx context.Context, c *Client, path string) ([]T, error) {
	var all []T
	seen := map[string]bool{}
	for query := "count=" + pageSize; !seen[query] && len(seen) < maxPages; {
		seen[query] = true
		var page struct {
			Data []T  `json:"data"`
			Meta meta `json:"meta"`
		}
		data, err := c.call(ctx, http.MethodGet, path+"?"+query, nil, "")
		if err == nil {
			err = strictjson.Unmarshal(data, &page)
		}
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", path, err)
		}
		all = append(all, page.Data...)
		if page.Meta.Paging.NextPageURI == "" {
			return all, nil
		}
		next, err := url.Parse(page.Meta.Paging.NextPageURI)
		if err != nil {
			return nil, fmt.Errorf("reading %s: the link to the next page is not a URL", path)
		}
		query = next.RawQuery
	}
	return nil, fmt.Errorf("reading %s: the pages do not end", path)
}

// escape leaves only unreserved characters, since ',' parts the names in a SEMP path.
func escape(name string) string { return strings.ReplaceAll(url.QueryEscape(name), "+", "%20") }
