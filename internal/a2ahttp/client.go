package a2ahttp

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const (
	// A whole result, with room for base64 and escapes.
	maxResponseBytes = 2 * taskwire.MaxResultBytes
	maxErrorBytes    = 4 << 10
)

// Client calls one A2A endpoint.
type Client struct {
	Endpoint a2a.Endpoint
	Header   http.Header
	// HTTP defaults to a client that follows no redirect, since the headers hold secrets.
	HTTP *http.Client
}

// ForGateway returns a client for an agent behind a trustmesh gateway.
func ForGateway(gatewayURL, agentID, credential string) Client {
	return Client{
		Endpoint: a2a.Endpoint{URL: strings.TrimRight(gatewayURL, "/") + "/a2a/" + url.PathEscape(agentID), Version: a2a.V1},
		Header:   http.Header{"Authorization": {"Bearer " + credential}},
	}
}

// NoRedirects is an [http.Client.CheckRedirect].
func NoRedirects(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

// StatusError is an HTTP status other than 200, without a JSON-RPC error.
type StatusError struct {
	Status int
	Body   string
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("HTTP %d %s: %s", e.Status, http.StatusText(e.Status), e.Body)
}

// NewSend returns a request that sends one text.
func NewSend(method a2a.Method, text string) a2a.Request {
	return a2a.Request{Method: method, Message: a2a.Message{ID: taskwire.NewID(), Role: a2a.RoleUser, Parts: []a2a.Part{a2a.Text(text)}}}
}

// Task makes a request, and returns the task as its responses leave it. onEvent,
// if not nil, gets each change.
func (c Client) Task(ctx context.Context, request a2a.Request, onEvent func(a2a.Event) error) (*a2a.Task, error) {
	task := &a2a.Task{}
	err := c.Do(ctx, request, func(response a2a.Response) error {
		events := []a2a.Event{response.Event}
		if response.Task != nil {
			events, task = task.Catchup(response.Task), response.Task
		} else {
			task.Apply(response.Event)
		}
		for i := 0; onEvent != nil && i < len(events); i++ {
			if err := onEvent(events[i]); err != nil {
				return err
			}
		}
		return nil
	})
	return task, err
}

// Do makes a request and hands over each response. A JSON-RPC error comes back
// as an [*a2a.Error].
func (c Client) Do(ctx context.Context, request a2a.Request, each func(a2a.Response) error) error {
	request.Version, request.ID = c.Endpoint.Version, cmp.Or(request.ID, "1")
	body, err := request.Marshal()
	if err != nil {
		return err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, c.Endpoint.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	maps.Copy(post.Header, c.Header)
	post.Header.Set("Content-Type", jsonType)
	post.Header.Set(versionHeader, string(c.Endpoint.Version))
	if post.Header.Set("Accept", jsonType); request.Method.Streams() {
		post.Header.Set("Accept", eventStream)
	}
	response, err := cmp.Or(c.HTTP, &http.Client{CheckRedirect: NoRedirects}).Do(post)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	return readResponses(response, each)
}

func readResponses(response *http.Response, each func(a2a.Response) error) error {
	deliver := func(document []byte) error {
		parsed, err := a2a.ParseResponse(document)
		switch {
		case err != nil:
			return fmt.Errorf("the answer is no A2A response: %w", err)
		case parsed.Error != nil:
			return parsed.Error
		}
		return each(parsed)
	}
	if response.StatusCode != http.StatusOK {
		body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBytes)) // The status is the news.
		if parsed, err := a2a.ParseResponse(body); err == nil && parsed.Error != nil && parsed.Error.Code != 0 {
			return parsed.Error
		}
		return &StatusError{response.StatusCode, printable.Clip(strings.TrimSpace(string(body)), 300)}
	}
	if strings.HasPrefix(strings.ToLower(response.Header.Get("Content-Type")), eventStream) {
		return readEvents(response.Body, deliver)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxResponseBytes+1))
	if len(body) > maxResponseBytes {
		return errResponseTooLarge
	} else if err != nil {
		return err
	}
	return deliver(body)
}

var errResponseTooLarge = fmt.Errorf("the answer is larger than the limit of %d bytes", maxResponseBytes)

// readEvents hands over the data of each server-sent event.
func readEvents(r io.Reader, each func([]byte) error) error {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxResponseBytes)
	var data []byte
	for lines.Scan() {
		if value, ok := bytes.CutPrefix(lines.Bytes(), []byte("data:")); ok {
			if data = append(append(data, value...), '\n'); len(data) > maxResponseBytes {
				return errResponseTooLarge
			}
		} else if len(lines.Bytes()) == 0 && len(bytes.TrimSpace(data)) > 0 {
			if err := each(data); err != nil {
				return err
			}
			data = nil
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return errResponseTooLarge
	}
	return lines.Err()
}
