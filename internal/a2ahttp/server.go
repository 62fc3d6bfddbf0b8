// Package a2ahttp is A2A's JSON-RPC binding over HTTP and server-sent events,
// for both ends of the connection.
package a2ahttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/routines"
)

const (
	versionHeader = "A2A-Version"
	eventStream   = "text/event-stream"
	jsonType      = "application/json"

	readTimeout       = time.Minute
	writeTimeout      = 30 * time.Second
	keepAliveInterval = 15 * time.Second
)

// BodyTooLargeError reports a request body past the limit.
type BodyTooLargeError struct{ Limit int }

func (e *BodyTooLargeError) Error() string {
	return fmt.Sprintf("the request body is larger than the limit of %d bytes: send less, or pass a file by URL", e.Limit)
}

// ReadBody reads a request's body within a size and a time.
func ReadBody(w http.ResponseWriter, r *http.Request, limit int) ([]byte, error) {
	if r.ContentLength > int64(limit) {
		return nil, &BodyTooLargeError{limit}
	}
	// Deadlines are best effort: not every ResponseWriter has them.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(readTimeout))
	body, err := io.ReadAll(http.MaxBytesReader(innermost(w), r.Body, int64(limit)))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, &BodyTooLargeError{limit}
	} else if err == nil {
		_ = control.SetReadDeadline(time.Time{})
	}
	return body, err
}

// innermost is the server's own writer. Only that one hears of a body past the
// limit, and then lingers, so that a client who is still sending gets the answer.
func innermost(w http.ResponseWriter) http.ResponseWriter {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return innermost(wrapper.Unwrap())
	}
	return w
}

// ParseRequest reads a JSON-RPC request in the version that r selects.
func ParseRequest(r *http.Request, body []byte) (a2a.Request, *a2a.Error) {
	request, fault := a2a.ParseRequest(body)
	asked := cmp.Or(r.Header.Get(versionHeader), r.URL.Query().Get(versionHeader))
	switch version, ok := a2a.ParseVersion(asked); {
	case !ok:
		fault = &a2a.Error{Code: a2a.CodeVersionNotSupported, Message: fmt.Sprintf("A2A version %.20q is not supported: use 1.0 or 0.3", asked)}
	case request.Version != "" && request.Version != version:
		fault = &a2a.Error{Code: a2a.CodeMethodNotFound, Message: fmt.Sprintf(
			"Method not found in A2A %s: for this method, send the header %s: %s", version, versionHeader, request.Version)}
	}
	return request, fault
}

// WriteJSON sends a whole JSON response. A client that does not read it in time
// is cut off.
func WriteJSON(w http.ResponseWriter, status int, body []byte) error {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
	w.Header().Set("Content-Type", jsonType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, err := w.Write(append(body, '\n'))
	return err
}

// Responder answers one JSON-RPC request: with events if its method streams,
// else with one document.
type Responder struct {
	w        http.ResponseWriter
	request  a2a.Request
	wantsSSE bool

	mu        sync.Mutex // orders writes, since KeepOpen makes its own
	streaming bool
}

// NewResponder returns the responder for a request, even one that failed to parse.
func NewResponder(w http.ResponseWriter, r *http.Request, request a2a.Request) *Responder {
	return &Responder{w: w, request: request, wantsSSE: strings.Contains(r.Header.Get("Accept"), eventStream)}
}

// Streaming reports whether events have been sent, so that the status is fixed.
func (r *Responder) Streaming() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.streaming
}

// Send writes one response.
func (r *Responder) Send(response a2a.Response) error {
	return r.write(http.StatusOK, response, r.request.Method.Streams())
}

// Fail writes an error. A 0.3 client that asked for events gets it as one, since
// a2a-go reads nothing else. The JavaScript SDK types only an error that is no event.
func (r *Responder) Fail(status int, fault *a2a.Error) {
	asEvent := r.Streaming() || status == http.StatusOK && r.wantsSSE && r.request.Method.Streams() && r.request.Version != a2a.V1
	_ = r.write(status, a2a.Response{Error: fault}, asEvent) // Nobody else can be told.
}

func (r *Responder) write(status int, response a2a.Response, asEvent bool) error {
	response.ID = r.request.ID
	body, err := response.Marshal(r.request.Version, r.request.Method)
	if err != nil {
		return err
	}
	if !asEvent {
		return WriteJSON(r.w, status, body)
	}
	return r.writeEvent("data: %s\n\n", body) // Compact JSON has no line break.
}

// KeepOpen sends a comment now and then, so that proxies leave a quiet stream
// open. Call stop before the handler returns.
func (r *Responder) KeepOpen(ctx context.Context) (stop func()) {
	group := routines.NewGroup(ctx)
	if r.request.Method.Streams() {
		group.Go(func(ctx context.Context) {
			for routines.Sleep(ctx, keepAliveInterval) {
				if r.Streaming() && r.writeEvent(":%s\n\n", nil) != nil {
					return
				}
			}
		})
	}
	return group.Stop
}

func (r *Responder) writeEvent(format string, body []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.streaming {
		r.streaming = true
		r.w.Header().Set("Content-Type", eventStream)
		r.w.Header().Set("Cache-Control", "no-store")
		r.w.Header().Set("X-Accel-Buffering", "no")
	}
	control := http.NewResponseController(r.w)
	_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
	if _, err := fmt.Fprintf(r.w, format, body); err != nil {
		return err
	}
	err := control.Flush()
	_ = control.SetWriteDeadline(time.Time{}) // Over HTTP/2 it would end a quiet stream.
	return err
}
