package limits_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

// upstream is an A2A server. For a number it streams that many bytes. For any other
// text it hands over its delegation URL, and keeps the task running.
type upstream struct {
	*httptest.Server
	delegate chan string
}

func startUpstream(t *testing.T, cardBytes int) upstream {
	u, mux := upstream{delegate: make(chan string, 1)}, http.NewServeMux()
	mux.HandleFunc("GET /.well-known/agent-card.json", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(w, streamed(`{"name":"up","description":"from upstream …","version":"1","capabilities":{"streaming":true},
			"supportedInterfaces":[{"url":"http://`+r.Host+`/","protocolBinding":"JSONRPC","protocolVersion":"1.0"}]}`, cardBytes))
	})
	mux.HandleFunc("POST /", func(w http.ResponseWriter, r *http.Request) {
		request, _ := a2a.ParseRequest(must(io.ReadAll(r.Body)))
		event := func(result string, size int) error {
			text := `data: {"jsonrpc":"2.0","id":` + string(request.ID) + `,"result":` + result + "}\n\n"
			_, err := io.Copy(w, streamed(text, len(text)-len("…")+size))
			return errors.Join(err, http.NewResponseController(w).Flush())
		}
		w.Header().Set("Content-Type", "text/event-stream")
		err := event(`{"task":{"id":"t","contextId":"c…","status":{"state":"TASK_STATE_WORKING"}}}`, 0)
		left, notANumber := strconv.Atoi(request.Message.Text())
		if notANumber != nil && request.Method.Sends() {
			u.delegate <- r.Header.Get("X-Trustmesh-Delegate")
			<-t.Context().Done()
		}
		const piece = 4 << 20
		for ; left > 0 && err == nil; left -= piece {
			err = event(`{"artifactUpdate":{"taskId":"t","contextId":"c","append":true,"artifact":{"artifactId":"a","parts":[{"text":"…"}]}}}`, min(left, piece))
		}
		_ = event(`{"statusUpdate":{"taskId":"t","contextId":"c…","status":{"state":"TASK_STATE_COMPLETED"}}}`, 0)
	})
	u.Server = httptest.NewServer(mux)
	t.Cleanup(u.Close)
	return u
}

// delegationURL starts a task at the agent up, which runs until the test ends.
func (u upstream) delegationURL(t *testing.T, m *mesh) string {
	request := a2ahttp.NewSend(a2a.SendMessage, "hold")
	request.ReturnImmediately = true
	must(m.send("up", request))
	return brokertest.Next(t, u.delegate)
}

// produces asks an agent for n bytes, and checks that all of them come.
func (m *mesh) produces(agentID string, n int) error {
	answer, err := m.post("/api/v1/flow/"+agentID+"/service/agent", fmt.Sprintf(`{"question":"%d"}`, n))
	if text, _, _ := strings.Cut(strings.TrimPrefix(answer, `{"answer":"`), `"`); err == nil && len(text) != n {
		return fmt.Errorf("%d bytes came", len(text))
	}
	return err
}

func TestExistingAgents(t *testing.T) {
	t.Parallel()
	u := startUpstream(t, 0)
	m := start(t, layout{components: fmt.Sprintf(`
  - {type: agent, id: printer, exec: [sh, -c, 'read n; head -c "$n" /dev/zero | tr "\0" x']}
  - {type: agent, id: failer, exec: [sh, -c, 'read n; { printf "@"; head -c "$((n-1))" /dev/zero | tr "\0" x; } >&2; exit 1']}
  - {type: agent, id: up, upstream: %q, calls: [echo, holder]}
  - {type: agent, id: holder, external: true}`, u.URL)})
	m.hold("holder", 1000)
	m.awaitCard(t, "up", "from upstream")
	delegate := u.delegationURL(t, m)
	limittest.Run(t, m.allocated,
		limit{What: "A command's output", Refusal: "max_output_bytes", Uses: 1000, Try: func(_ *testing.T, n int) error { return m.produces("printer", n) }},
		limit{What: "A failed command's standard error", Refusal: errCut.Error(), Try: func(_ *testing.T, n int) error {
			if _, failure := m.ask("failer", strconv.Itoa(n)); !strings.Contains(failure.Error(), "@") && strings.Contains(failure.Error(), letters(2000)) {
				return errCut
			} else if !strings.Contains(failure.Error(), "@"+letters(n-1)) {
				return failure
			}
			return nil
		}},
		limit{What: "A request to a delegation URL", Ran: m.echoes, Uses: 200, Wastes: 8, Try: func(_ *testing.T, n int) error {
			return completed(m.upload(delegate+"/a2a/echo", ignored(`"…"`), n, true))
		}},
		limit{What: "Open sub-tasks of one task", Uses: 100, Wastes: 200, Try: func(t *testing.T, n int) (refusal error) {
			endpoint := u.delegationURL(t, m) + "/a2a/holder"
			body := strings.Replace(sending(hello), `"params":{`, `"params":{"configuration":{"returnImmediately":true},`, 1)
			for range n {
				refusal = holds(`"task"`)(fetch(m.request(http.MethodPost, endpoint, "", strings.NewReader(body))))
			}
			return refusal
		}},
		// Each part counts for a little more than its text.
		limit{What: "A task's artifacts", Heavy: true, Default: "internal/taskwire/taskwire.go MaxResultBytes", Slack: 8 << 10, Refusal: "the limit of 67108864 bytes", Uses: 6000, Try: func(_ *testing.T, n int) error {
			return m.produces("up", n)
		}},
	)
	limittest.Run(t, nil, limit{What: "An upstream's card", Slack: 1 << 10, Refusal: "more than 262144 bytes", Try: func(t *testing.T, n int) (refusal error) {
		m := startAfresh(t, layout{components: fmt.Sprintf(`  - {type: agent, id: up, upstream: %q}`, startUpstream(t, n).URL)})
		brokertest.Until(t, "the card is served or refused", func() bool {
			_, logged, refused := strings.Cut(m.Stderr(), "its card has")
			if refused {
				refusal = errors.New(logged)
			}
			return refused || holds("from upstream")(m.get("/a2a/up/.well-known/agent-card.json")) == nil
		})
		return refusal
	}})
}
