package gateway_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/trustmesh/trustmesh/internal/brokertest"
)

type socket struct {
	*websocket.Conn
	t *testing.T
}

func (w *world) tryDial(query string, header http.Header) (socket, int) {
	w.t.Helper()
	conn, response, err := websocket.Dial(w.t.Context(), w.GatewayURL+"/api/v1/socket"+query, //nolint:bodyclose // Dial owns the body.
		&websocket.DialOptions{HTTPClient: w.client, HTTPHeader: header})
	if response == nil {
		w.t.Fatal(err)
	}
	if err == nil {
		w.t.Cleanup(func() { _ = conn.CloseNow() })
	}
	return socket{conn, w.t}, response.StatusCode
}

// dial opens a socket and, given a credential, authenticates it.
func (w *world) dial(credential string) socket {
	w.t.Helper()
	s, status := w.tryDial("", nil)
	if status != http.StatusSwitchingProtocols {
		w.t.Fatalf("the socket gave %d", status)
	}
	if credential != "" {
		s.expect(auth(credential), "auth-ok")
	}
	return s
}

func auth(credential string) string { return `{"type":"auth","token":"` + credential + `"}` }

func (s socket) send(frame string) {
	s.t.Helper()
	if err := s.Write(s.t.Context(), websocket.MessageText, []byte(frame)); err != nil {
		s.t.Fatal(err)
	}
}

func (s socket) next(texts ...string) string {
	s.t.Helper()
	_, frame, err := s.Read(s.t.Context())
	if err != nil {
		s.t.Fatal(err)
	}
	for _, text := range texts {
		if !strings.Contains(string(frame), text) {
			s.t.Errorf("the frame %.600s lacks %s", frame, text)
		}
	}
	return string(frame)
}

func (s socket) expect(frame string, texts ...string) string {
	s.t.Helper()
	s.send(frame)
	return s.next(texts...)
}

func (s socket) expectClose(want websocket.StatusCode) {
	s.t.Helper()
	if _, frame, err := s.Read(s.t.Context()); websocket.CloseStatus(err) != want {
		s.t.Errorf("got %s, %v; want the close status %s", frame, err, want)
	}
}

const echoFrame = `{"id":"e","service":"agent","flow":"echo","request":{"question":"hi"}}`

func TestASocketHasRightsOnlyWhileItsCredentialDoes(t *testing.T) {
	w := start(t, "iam_cache_seconds: 0")
	const refused = `{"id":"e","error":"auth failure","complete":true}`
	s := w.dial("")
	s.expect(echoFrame, refused)
	s.expect(auth("wrong"), `{"type":"auth-failed","error":"auth failure"}`)
	s.expect(auth(powerless), "auth-ok")
	s.expect(echoFrame, `"error":"access denied"`)
	s.expect(auth(owner), `{"type":"auth-ok","workspace":"default"}`)
	s.expect(echoFrame, `"id":"e"`, `"answer":"hi"`, `"complete":true`)
	w.regime.revoked.Store(new(owner))
	s.expect(echoFrame, refused)
	s.expect(auth(other), "auth-ok")
	s.expect(auth("wrong"), "auth-failed")
	for range 4 {
		s.expect(echoFrame, refused)
	}
	s.expectClose(websocket.StatusPolicyViolation)
	w.expectRan(1)

	if _, status := w.tryDial("?token=wrong", nil); status != http.StatusUnauthorized {
		t.Errorf("a wrong token gave %d", status)
	}
	s, _ = w.tryDial("?token="+other, nil)
	s.expect(echoFrame, `"answer":"hi"`)
	s = w.dial("")
	s.send(auth(strings.Repeat("x", 70_000)))
	s.expectClose(websocket.StatusMessageTooBig)
}

func TestBadFramesAreAnsweredAndTheSocketLives(t *testing.T) {
	w := start(t, "")
	s := w.dial(overseer)
	for frame, want := range map[string]string{
		`{`:                              `"id":null`,
		`{"service":"agent"}`:            "needs an id",
		`{"id":1,"service":"graph-rag"}`: "no service",
		`{"id":1,"service":"agents"}`:    "cannot be read",
		`{"id":1,"service":"agent","request":{"question":"hi"}}`:                                               "no agent",
		`{"id":1,"service":"a2a","request":` + fmt.Sprintf(sendV03, "hi") + `}`:                                "needs a flow",
		`{"id":1,"service":"agent","flow":"echo","workspace":"vault","request":{"question":"hi"}}`:             "access denied",
		`{"id":1,"service":"agents","workspace":"default","request":{"operation":"list","workspace":"vault"}}`: "two workspaces",
	} {
		s.expect(frame, `"error"`, want, `"complete":true`)
	}
	w.expectRan(0)
	s.expect(`{"id":2,"service":"agents","workspace":"vault","request":{"operation":"list"}}`, `"id":2`, `"secret"`)
}

func TestASocketStreamsBesideOtherRequests(t *testing.T) {
	w := start(t, "")
	s := w.dial(owner)
	s.expect(`{"id":"h","service":"agent","flow":"hold","request":{"question":"go","streaming":true}}`, `"chunk":""`, `"complete":false`)
	s.next(`"id":"h"`, `"chunk":"begun"`)
	s.expect(echoFrame, `"id":"e"`)
	w.release <- struct{}{}
	s.next(`"chunk":", done"`)
	s.next(`"answer":"begun, done"`, `"complete":true`)

	s.send(`{"id":"a","service":"a2a","flow":"echo","request":` + strings.Replace(fmt.Sprintf(sendV03, "hi"), "message/send", "message/stream", 1) + `}`)
	frames := s.next(`"kind":"task"`, `"complete":false`)
	for !strings.Contains(frames, `"complete":true`) {
		frames += s.next(`"id":"a"`)
	}
	if !strings.Contains(frames, "artifact-update") || !strings.Contains(frames, "trustmesh/receipt") {
		t.Errorf("got %s", frames)
	}
}

func TestASocketRunsABoundedNumberOfRequests(t *testing.T) {
	w := start(t, "")
	s := w.dial(owner)
	for range 64 {
		s.send(`{"id":"h","service":"agent","flow":"hold","request":{"question":"go"}}`)
	}
	s.expect(echoFrame, "at most 64")
	brokertest.Until(t, "the 64 to run", func() bool { return w.ran.Load() == 64 })
	close(w.release)
	for range 64 {
		s.next("begun, done")
	}
}
