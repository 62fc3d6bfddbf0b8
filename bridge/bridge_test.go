package bridge_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
)

func (w *world) wantDenied(task *agent.Task, name, reason string) {
	w.t.Helper()
	before := w.runs.Load()
	_, err := w.whoami(task, name)
	if wantError(w.t, err, reason); !errors.Is(err, policy.ErrDenied) || w.runs.Load() != before {
		w.t.Fatalf("%v is no denial, or the tool ran", err)
	}
}

// stream returns an inference reply whose first chunk has come.
func (w *world) stream(client *http.Client, user string) io.Reader {
	w.t.Helper()
	response, err := client.Do(brokertest.Must(http.NewRequestWithContext(w.t.Context(), http.MethodGet, "inference://llama/v1/chat", nil)))
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(func() { _ = response.Body.Close() })
	reply := bufio.NewReader(response.Body)
	if line, err := reply.ReadString('\n'); line != user+"\n" {
		w.t.Fatalf("the first chunk is %q (%v)", line, err)
	}
	return reply
}

func (w *world) wantCutOff(reply io.Reader) {
	w.t.Helper()
	brokertest.Next(w.t, w.hungUp)
	if _, err := io.ReadAll(reply); err == nil {
		w.t.Fatal("the reply ended as if it were whole")
	}
}

func TestEachTaskReachesAToolAsItsOwnUser(t *testing.T) {
	w := start(t)
	var calls errgroup.Group
	for _, id := range []string{"ada", "grace"} {
		task, root := w.task(finance(id), "all")
		want := seen{id, "test", id + "@example.org", root, w.client.PeerID(), []string{"analyst"}, []string{"planner", "analyst"}}
		for range 4 {
			calls.Go(func() error {
				who, err := w.whoami(task, "warehouse")
				if err == nil && !reflect.DeepEqual(who, want) {
					t.Errorf("the tool saw %+v, want %+v", who, want)
				}
				return err
			})
		}
	}
	if err := calls.Wait(); err != nil {
		t.Fatal(err)
	}
	before := w.exchanges()
	task, _ := w.task(finance("ada"), "all")
	session := brokertest.Must(w.client.Session(t.Context(), task, "ledger"))
	if tools := brokertest.Must(session.ListTools(t.Context(), nil)).Tools; len(tools) != 2 || tools[1].Name != "whoami" {
		t.Errorf("the tools are %+v", tools)
	}
	first := w.exchanges()
	for range 20 {
		brokertest.Must(w.whoami(task, "warehouse"))
	}
	// A slow first exchange is repeated, and the repeats may be answered late.
	if more := w.exchanges() - first; first == before || more > 4 {
		t.Errorf("a new task made %d exchanges, and twenty more calls %d", first-before, more)
	}
}

func (w *world) exchanges() int { return w.log.FilterMessage("granted a Biscuit").Len() }

func TestThePolicyAndNarrowedScopesBoundAToolCall(t *testing.T) {
	w := start(t)
	whole, _ := w.task(finance("ada"), "all")
	brokertest.Must(w.whoami(whole, "ledger"))
	w.wantDenied(whole, "payroll", "mcp://payroll")
	_, err := w.whoami(whole, "no such/name")
	wantError(t, err, "DNS labels")

	narrowed, _ := w.task(finance("ada"), "mcp:warehouse:call mcp:payroll:call")
	brokertest.Must(w.whoami(narrowed, "warehouse"))
	w.wantDenied(narrowed, "ledger", "mcp://ledger")
	w.wantDenied(narrowed, "payroll", "mcp://payroll")

	bare, _ := w.task(finance("ada"), "tool:other:read")
	w.wantDenied(bare, "warehouse", "mcp://warehouse")

	stranger, _ := w.task(callertest.User("eve"), "all")
	w.wantDenied(stranger, "warehouse", "mcp://warehouse")

	user := callertest.User("bob")
	user.Roles = []string{"outsider"}
	outsider, _ := w.task(user, "all")
	w.wantDenied(outsider, "warehouse", "target")
}

func TestCallsEndWithTheirTask(t *testing.T) {
	w := start(t)
	task, _ := w.task(finance("ada"), "all")
	reply, session := w.stream(w.client.HTTP(task), "ada"), brokertest.Must(w.client.Session(t.Context(), task, "warehouse"))
	w.release <- struct{}{}
	w.wantCutOff(reply)
	_ = session.Wait() // That it returns is the test.
	if _, err := w.whoami(task, "warehouse"); !errors.Is(err, context.Canceled) || w.runs.Load() != 1 {
		t.Errorf("a call after the task gave %v, and the backend ran %d times", err, w.runs.Load())
	}
}

func TestAnExecAgentUsesToolsThroughItsURL(t *testing.T) {
	w := start(t)
	web := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	send := func(agentID, path, status, want string) (url string) {
		t.Helper()
		client := a2ahttp.ForGateway(w.GatewayURLs()[0], agentID, w.adminKey)
		client.HTTP = web
		text := brokertest.Must(client.Task(t.Context(), a2ahttp.NewSend(a2a.SendMessage, path), nil)).Text()
		url, rest, _ := strings.Cut(text, " ")
		if !strings.HasPrefix(rest, status+" ") || !strings.Contains(strings.ReplaceAll(rest, `\`, ""), want) {
			t.Errorf("%s of %s gave %q, want %s and %s", path, agentID, rest, status, want)
		}
		return url
	}
	url := send("script", "/sam/mcp/warehouse", "200", `"user":"admin"`)
	send("script", "/sam/mcp/warehouse/", "200", `"actors":["script"]`)
	send("script", "/sam/mcp/payroll", "403", "mcp://payroll")
	send("script", "/sam/inference/nobody/v1", "404", "offers inference://nobody")
	send("script", "/sam/mcp", "400", "{type}/{name}")
	send("hubless", "/sam/mcp/warehouse", "403", "list a hub in its calls")

	response, err := web.Do(brokertest.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusNotFound || w.runs.Load() != 2 {
		t.Errorf("after its task the URL answers %s, and the tool ran %d times", response.Status, w.runs.Load())
	}
}
