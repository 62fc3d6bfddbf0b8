package limits_test

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

type endless struct{}

func (endless) Read(p []byte) (int, error) {
	for i := 0; i < len(p); {
		i += copy(p[i:], someLetters)
	}
	return len(p), nil
}

var someLetters = letters(4 << 10)

// streamed is [padded] for a text too large to hold.
func streamed(text string, n int) io.Reader {
	head, tail, _ := strings.Cut(text, "…")
	return io.MultiReader(strings.NewReader(head), io.LimitReader(endless{}, int64(n-len(head)-len(tail))), strings.NewReader(tail))
}

// upload posts n bytes, and waits to be asked for them as curl does. A server that
// refuses a body closes the connection, and a client that is still writing may
// then miss the answer.
func (m *mesh) upload(url, text string, n int, declared bool) (string, error) {
	request := m.request(http.MethodPost, url, m.key, streamed(text, n))
	request.Header.Set("Accept", "application/json, text/event-stream")
	if request.Header.Set("Expect", "100-continue"); declared {
		request.ContentLength = int64(n)
	}
	return fetch(request)
}

// echoWhole has a body of n bytes go to the agent echo, and all its text come back.
func (m *mesh) echoWhole(n int, declared bool) error {
	const question = `{"question":"…"}`
	answer, err := m.upload(m.url+"/api/v1/flow/echo/service/agent", question, n, declared)
	text, _, _ := strings.Cut(answer, `"task_id"`)
	if want := n - len(`{"question":""}`); err == nil && strings.Count(text, "x") != want {
		return fmt.Errorf("the answer has %d bytes, and the question had %d", len(answer), want)
	}
	return err
}

type socket struct {
	*websocket.Conn
	t *testing.T
}

func (m *mesh) socket(t *testing.T, credential string) socket {
	conn, _, err := websocket.Dial(t.Context(), m.url+"/api/v1/socket?token="+credential, nil) //nolint:bodyclose // Dial does.
	check(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	return socket{conn, t}
}

// say reads while it writes, since the gateway may close the socket halfway.
func (s socket) say(frame io.Reader) (string, error) {
	written := make(chan struct{})
	defer func() { <-written }()
	go func() {
		defer close(written)
		if w, err := s.Writer(s.t.Context(), websocket.MessageText); err == nil {
			_, _ = io.Copy(w, frame) // The read has the news.
			_ = w.Close()
		}
	}()
	return s.next()
}

func (s socket) next() (string, error) {
	_, answer, err := s.Read(s.t.Context())
	if err != nil {
		_ = s.CloseNow()
		return "", fmt.Errorf("closed with %d: %w", websocket.CloseStatus(err), err)
	}
	return string(answer), nil
}

func TestHTTP(t *testing.T) {
	t.Parallel()
	m := start(t, layout{components: `  - {type: agent, id: holder, external: true}`})
	held := m.hold("holder", 0)
	referred := field(must(m.post("/api/v1/flow/echo/service/agent", `{"question":"hello"}`)), "task_id")
	limittest.Run(t, m.allocated,
		limit{What: "A management request", Try: func(_ *testing.T, n int) error {
			return holds(`"username":"admin"`)(m.upload(m.url+"/api/v1/iam", `{"operation":"whoami","other":"…"}`, n, true))
		}},
		// net/http allows a buffer's worth more.
		limit{What: "A request's headers", Slack: 4<<10 + 256, Ran: m.echoes, Try: func(_ *testing.T, n int) error {
			request := m.request(http.MethodPost, m.url+"/a2a/echo", m.key, strings.NewReader(sending(hello)))
			request.Header.Set("Other", letters(n))
			return completed(fetch(request))
		}},
		limit{What: "A message's `referenceTaskIds`", Ran: m.echoes, Try: func(_ *testing.T, n int) error {
			return completed(m.post("/a2a/echo", sending(hello+`,"referenceTaskIds":[`+list(n, strconv.Quote(referred), ",")+`]`)))
		}},
		limit{What: "Tasks in a page", Refusal: "-32602", Try: func(t *testing.T, n int) error {
			listed := holds(referred)
			return agreed(t, listed(m.post("/api/v1/tasks", fmt.Sprintf(`{"operation":"list","page_size":%d}`, n))),
				listed(m.post("/a2a/echo", fmt.Sprintf(`{"jsonrpc":"2.0","id":1,"method":"ListTasks","params":{"pageSize":%d}}`, n))))
		}},
		limit{What: "Audit events in a page", Try: func(_ *testing.T, n int) error {
			return holds(referred)(m.get("/api/v1/platform/audit?limit=" + strconv.Itoa(n)))
		}},
		limit{What: "A field of an audit event", Refusal: errCut.Error(), Try: func(_ *testing.T, n int) error {
			target := padded(unique()+"-…", n)
			_, _ = m.manage("enable-user", `"user_id":"`+target+`"`) // There is no such user, and that is recorded.
			if event := must(m.get("/api/v1/platform/audit?kind=management&limit=1")); strings.Contains(event, target[:100]) && !strings.Contains(event, target) {
				return errCut
			}
			return holds(target)(m.get("/api/v1/platform/audit?kind=management&limit=1"))
		}},
		limit{What: "A request's body, with the token that the gateway adds", Slack: 2 << 10, Ran: m.echoes, Uses: 900, Wastes: 40, Try: func(_ *testing.T, n int) error {
			return m.echoWhole(n, false)
		}},
		limit{What: "A WebSocket frame", Ran: m.echoes, Uses: 200, Wastes: 40, Try: func(t *testing.T, n int) error {
			return holds(`"answer":"hi"`)(m.socket(t, m.key).say(streamed(`{"id":1,"service":"agent","flow":"echo","request":{"question":"hi"},"other":"…"}`, n)))
		}},
		limit{What: "A WebSocket frame without a credential", Try: func(t *testing.T, n int) error {
			return holds("auth-ok")(m.socket(t, "").say(streamed(`{"type":"auth","token":"`+m.key+`","other":"…"}`, n)))
		}},
		limit{What: "Failed authentications in a row that a WebSocket outlives", Try: func(t *testing.T, n int) error {
			s := m.socket(t, "")
			for range n {
				if _, err := s.say(strings.NewReader(`{"type":"auth","token":"wrong"}`)); err != nil {
					return err
				}
			}
			return holds("auth-ok")(s.say(strings.NewReader(`{"type":"auth","token":"` + m.key + `"}`)))
		}},
		limit{What: "Requests running on one WebSocket", Uses: 128, Try: func(t *testing.T, n int) (refusal error) {
			s, refused := m.socket(t, m.key), 0
			for i := range n {
				check(t, s.Write(t.Context(), websocket.MessageText, fmt.Appendf(nil, `{"id":%d,"service":"agent","flow":"holder","request":{"question":"hi"}}`, i)))
			}
			// A frame without an id is answered at once, after the refusals of those before it.
			for answer := must(s.say(strings.NewReader(`{}`))); !strings.Contains(answer, "needs an id"); answer = must(s.next()) {
				refusal, refused = errors.New(answer), refused+1
			}
			brokertest.Until(t, "the rest are running", func() bool { return int(held.running.Load()) == n-refused })
			held.letGo()
			for range n - refused {
				check(t, holds(`"state":"completed"`)(s.next()))
			}
			return refusal
		}},
	)
}

func TestAUsersShareOfRequests(t *testing.T) {
	t.Parallel()
	// One request comes back every 20 s, so the share is spent on those that cost nothing.
	const share = 3
	m := start(t, layout{components: fmt.Sprintf(`  - {type: gateway, id: frugal, listen: %q, gateway: {requests_per_minute: %d}}`, proctest.FreeAddress(t), share)})
	frugal := "http://" + must(m.file.Find("frugal")).Listen
	limittest.Run(t, m.allocated, limit{
		What: "A user's requests in a minute, at one replica", Set: share, Default: "gateway/limits.go defaultRequestsPerMinute",
		Try: func(_ *testing.T, n int) (refusal error) {
			_, key := m.newUser("")
			for range n {
				refusal = cmp.Or(refusal, holds("echo")(fetch(m.request(http.MethodPost, frugal+"/api/v1/agents", key, strings.NewReader(`{"operation":"list"}`)))))
			}
			return refusal
		},
	})
}
