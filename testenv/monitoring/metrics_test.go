package monitoring_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/testenv"
)

// scrape returns our series, each under its name and labels as written.
func scrape(t *testing.T, url, credential string) map[string]float64 {
	t.Helper()
	series := map[string]float64{}
	for line := range strings.Lines(ok(t, http.MethodGet, url+"/metrics", credential, "")) {
		if cut := strings.LastIndexByte(line, ' '); strings.HasPrefix(line, "trustmesh_") {
			series[line[:cut]] = brokertest.Must(strconv.ParseFloat(strings.TrimSpace(line[cut:]), 64))
		}
	}
	return series
}

// awaitSum waits until the series that hold every one of the parts add up to want.
func awaitSum(t *testing.T, url string, want float64, parts ...string) {
	t.Helper()
	brokertest.Until(t, fmt.Sprint(parts, " is ", want), func() bool {
		sum, found := 0.0, false
		for name, value := range scrape(t, url, "") {
			if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(name, part) }) {
				sum, found = sum+value, true
			}
		}
		return found && sum == want
	})
}

func TestEveryComponentCountsItsWork(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	m := testenv.Start(t, testenv.Config{
		MeshFile: meshHead + `  - {type: agent, id: slow, external: true}`,
		Agents: []testenv.Agent{{ID: "slow", Handler: func(context.Context, *agent.Task) error {
			<-release
			return errors.New("no luck")
		}}},
	})
	web, iam, echo := m.MonitorURL("web"), m.MonitorURL("iam"), m.MonitorURL("echo")
	ok(t, http.MethodPost, plainCall(m, "echo"), m.APIKey, `{"question":"hi"}`)
	failed := make(chan int)
	go func() {
		status, _ := do(t, http.MethodPost, plainCall(m, "slow"), m.APIKey, `{"question":"hi"}`)
		failed <- status
	}()
	awaitSum(t, web, 1, "task_duration_seconds_count", `"completed"`)
	awaitSum(t, web, 1, "tasks_in_flight")
	close(release)
	<-failed
	awaitSum(t, web, 0, "tasks_in_flight")
	awaitSum(t, web, 1, "task_duration_seconds_count", `"failed"`)
	awaitSum(t, web, 2, "verifications_total", `"credential"`, `"ok"`)
	awaitSum(t, web, 1, "http_request_duration_seconds_count", `"2xx"`, "POST /api/v1/flow/{agent}/service/agent")
	awaitSum(t, web, 1, "http_request_duration_seconds_count", `"5xx"`)
	awaitSum(t, web, 2, "registry_cards", `owner="agent"`)
	awaitSum(t, echo, 1, "task_duration_seconds_count", `"completed"`)
	for url, check := range map[string]string{web: "credential", iam: "service_call", echo: "request"} {
		ok(t, http.MethodGet, url+"/healthz", "", "")
		ok(t, http.MethodGet, url+"/readyz", "", "")
		awaitSum(t, url, 1, "trustmesh_ready")
		awaitSum(t, url, 1, "broker_connected")
		awaitSum(t, url, 900, "revocation_list_max_age_seconds")
		series := scrape(t, url, "")
		for _, prefix := range []string{
			"card_age_seconds", "card_remaining_seconds", "revocation_list_age_seconds", `verification_duration_seconds_sum{check="` + check,
		} {
			if !slices.ContainsFunc(slices.Collect(maps.Keys(series)), func(name string) bool {
				return strings.HasPrefix(name, "trustmesh_"+prefix) && series[name] > 0
			}) {
				t.Errorf("the component that checks a %s has no %s above 0", check, prefix)
			}
		}
	}
}

var (
	selector = regexp.MustCompile(`(trustmesh_[a-z_]+)(?:\{([^}]*)\})?`)
	matcher  = regexp.MustCompile(`(\w+)(=~|!=|=)"([^"]*)"`)
)

func checkNames(t *testing.T, urls ...string) {
	var exposed []string
	for _, url := range urls {
		exposed = slices.AppendSeq(exposed, maps.Keys(scrape(t, url, "")))
	}
	has := func(pattern string) bool {
		return slices.ContainsFunc(exposed, regexp.MustCompile(pattern).MatchString)
	}
	rules := selector.FindAllStringSubmatch(string(brokertest.Must(os.ReadFile("../../examples/prometheus/alerts.yaml"))), -1)
	if len(rules) == 0 {
		t.Fatal("the rules name no metric")
	}
	for _, s := range rules {
		if !has("^" + s[1] + `(\{|$)`) {
			t.Errorf("nothing exposes %s", s[1])
		}
		for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
			for value := range strings.SplitSeq(m[3], "|") {
				if !has("^" + s[1] + `\{(.*,)?` + m[1] + `="` + value + `"`) {
					t.Errorf("%s has no series with %s=%s", s[1], m[1], value)
				}
			}
		}
	}
	manual := string(brokertest.Must(os.ReadFile("../../docs/monitoring.md")))
	for _, name := range exposed {
		name = regexp.MustCompile(`(_bucket|_sum|_count)?\{.*`).ReplaceAllString(name, "")
		if !strings.Contains(manual, "`"+name+"`") {
			t.Errorf("the manual lacks %s", name)
		}
	}
}

func TestAGatewaysOwnListenerDemandsTheCapability(t *testing.T) {
	t.Parallel()
	m := testenv.Start(t, testenv.Config{MeshFile: meshHead})
	_, reader := newReader(t, m)
	for _, path := range []string{"/metrics", "/api/v1/platform/refusals"} {
		for credential, want := range map[string]int{"": http.StatusUnauthorized, reader: http.StatusForbidden} {
			if status, text := do(t, http.MethodGet, m.GatewayURL+path, credential, ""); status != want || len(text) > 40 {
				t.Errorf("%s: got %d %.100s, want %d", path, status, text, want)
			}
		}
	}
	if got := scrape(t, m.GatewayURL, m.APIKey)[`trustmesh_http_request_duration_seconds_count{code="403",component="web",route="GET /metrics",type="gateway"}`]; got != 1 {
		t.Errorf("counted %v denials", got)
	}
}

func TestOddInputAddsNoSeries(t *testing.T) {
	t.Parallel()
	m := testenv.Start(t, testenv.Config{
		MeshFile: meshHead + `  - {type: agent, id: sender, external: true, calls: [echo]}
  - {type: agent, id: odd, external: true, monitor_listen: "127.0.0.1:0"}`,
		Agents: []testenv.Agent{{ID: "odd", Handler: func(_ context.Context, task *agent.Task) error {
			return &agent.DelegationError{Reason: task.Text()}
		}}},
	})
	conn, requests := m.Dial(t, "sender"), brokertest.Must(broker.ParseTopic(m.Namespace+"/a2a/v1/agent/request/echo"))
	round := func(n int) (names []string) {
		word := fmt.Sprint("made-up-", n)
		do(t, http.MethodGet, m.GatewayURL+"/"+word+"?"+word, "", "")
		do(t, strings.ToUpper(word), m.GatewayURL+"/healthz", "", "")
		do(t, http.MethodConnect, m.GatewayURL+"/a2a/"+word, "", "")
		do(t, http.MethodGet, m.GatewayURL+"//"+word+"/../a2a/"+word, "", "")
		do(t, http.MethodPost, m.GatewayURL+"/a2a/"+word, word, word)
		do(t, http.MethodPost, plainCall(m, word), m.APIKey, `{"question":"hi"}`)
		do(t, http.MethodPost, plainCall(m, "odd"), m.APIKey, `{"question":"`+word+`"}`)
		if err := conn.Publish(t.Context(), broker.Message{
			Topic: requests, Body: []byte(word), Properties: broker.Properties{}.With("userIdentityJWT", word).With("taskId", word),
		}); err != nil {
			t.Fatal(err)
		}
		awaitSum(t, m.MonitorURL("echo"), float64(n), "verifications_total", `"malformed"`)
		for _, id := range []string{"odd", "web"} {
			awaitSum(t, m.MonitorURL(id), float64(n), "task_failures_total", `"other"`)
		}
		for _, id := range []string{"web", "iam", "echo", "odd"} {
			names = slices.AppendSeq(names, maps.Keys(scrape(t, m.MonitorURL(id), "")))
		}
		return slices.Sorted(slices.Values(names))
	}
	round(1)
	before := round(2) // By now the first round's last request has been counted too.
	round(3)
	if after := round(4); !slices.Equal(before, after) || strings.Contains(strings.ToLower(strings.Join(after, "")), "made-up") {
		t.Errorf("%d series became %d: %v", len(before), len(after), slices.DeleteFunc(after, func(s string) bool { return slices.Contains(before, s) }))
	}
}

func TestProbesAnswerWhileAComponentWaits(t *testing.T) {
	t.Parallel()
	// The first start picks a port for the broker, and the rest use that one.
	path := filepath.Join(t.TempDir(), "trustmesh.yaml")
	load := func(text string) *meshfile.File {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return brokertest.Must(meshfile.Load(path, ""))
	}
	brokerOnly := func(f *meshfile.File) *launch.Mesh {
		idle := *f
		idle.Components = slices.Clone(f.Components)
		for i := range idle.Components {
			idle.Components[i].External = true
		}
		m := brokertest.Must(launch.Up(t.Context(), &idle, launch.Options{}))
		t.Cleanup(m.Stop)
		return m
	}
	first := brokerOnly(load(meshHead))
	file := first.File
	first.Stop()

	log, logs := callertest.NewLog()
	started := make(chan *launch.Mesh, 1)
	go func() {
		m, _ := launch.Run(t.Context(), file, brokertest.Must(file.Find("echo")), launch.Options{Logger: log})
		started <- m
	}()
	logs.Await(t, "serving /healthz", "")
	_, url, _ := strings.Cut(logs.FilterMessageSnippet("serving /healthz").All()[0].Message, " at ")
	await := func(want string) {
		t.Helper()
		brokertest.Until(t, "/readyz says "+want, func() bool {
			status, text := do(t, http.MethodGet, url+"/readyz", "", "")
			return strings.HasPrefix(fmt.Sprint(status, " ", text), want)
		})
		ok(t, http.MethodGet, url+"/healthz", "", "")
	}
	await(`503 {"status":"waiting for the broker`)
	awaitSum(t, url, 0, "trustmesh_ready")
	brokerOnly(file)
	await(`503 {"status":"waiting for a first revocation list`)
	t.Cleanup(brokertest.Must(launch.Run(t.Context(), file, brokertest.Must(file.Find("iam")), launch.Options{})).Stop)
	await("200")

	twin := brokertest.Must(file.Find("echo"))
	twin.MonitorListen = strings.TrimPrefix(url, "http://")
	if _, err := launch.Run(t.Context(), file, twin, launch.Options{}); !strings.Contains(fmt.Sprint(err), "TRUSTMESH_MONITOR_LISTEN") {
		t.Errorf("a replica on the same port got %v", err)
	}
	brokertest.Next(t, started).Stop()
	if status, _ := do(t, http.MethodGet, url+"/healthz", "", ""); status != 0 {
		t.Errorf("after the stop, /healthz gave %d", status)
	}
}

func TestTheFlagOverridesTheVariableAndThatTheFile(t *testing.T) {
	for _, c := range []struct{ flag, variable, want string }{
		{"", "", ":1"}, {"", ":2", ":2"}, {":3", ":2", ":3"},
		{"9464", "", "--monitor-listen must be host:port"}, {"", ":http", "TRUSTMESH_MONITOR_LISTEN must be host:port"},
	} {
		t.Setenv("TRUSTMESH_MONITOR_LISTEN", c.variable)
		got, err := launch.MonitorAddress(meshfile.Component{MonitorListen: ":1"}, c.flag)
		if got != c.want && !strings.HasPrefix(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
	path := filepath.Join(t.TempDir(), "trustmesh.yaml")
	if err := os.WriteFile(path, []byte(meshHead+"  - {type: agent, id: x, builtin: echo, monitor_listen: nowhere}"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := meshfile.Load(path, ""); !strings.Contains(fmt.Sprint(err), "monitor_listen must be host:port") {
		t.Errorf("got %v", err)
	}
}
