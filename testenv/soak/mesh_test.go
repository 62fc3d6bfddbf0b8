package soak_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

// The mesh's time-outs are the defaults. These are cut so that a fault can outlast them.
const (
	clockSkew = 30 * time.Second
	maxAge    = 15 * time.Second
	settings  = `trust_manager: {clock_skew_tolerance_seconds: 30, card_publish_interval_seconds: 10}
registry: {revocations_max_age_seconds: 15}
gateway: {iam_cache_seconds: 5}`

	// A client notices a silent server within 15 s, a takeover takes 9 s, and a
	// clock that was ahead leaves requests refused for the skew and a quarter.
	// This is their sum, and half as much again for a busy machine.
	recoveryBound = 90 * time.Second

	loadUser = "ada"
	policies = `version: v1alpha1
roles: {asker: {allowed_services: ["inference://model"]}}
bindings: [{user: ` + loadUser + `, role: asker}]
`
)

// soak is a mesh under load. Only the test's goroutine touches its processes.
type soak struct {
	*rig.Rig
	t       *testing.T
	history *history.Writer
	dir     string
	terms   history.Terms
	http    *http.Client
	apiKey  string
	probe   *probe
	// jobs numbers every job, and started counts those of the load.
	jobs, started atomic.Int64

	// stopLoad ends the making of jobs, and stopJobs those that are under way.
	stopLoad, stopJobs context.CancelFunc
	running            sync.WaitGroup
}

// startSoak returns once every kind of attack has reached an agent.
func startSoak(t *testing.T, program, dir string) *soak {
	if dir == "" {
		dir = t.TempDir()
	}
	s := &soak{t: t, dir: dir, http: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}}
	s.terms = history.Terms{Revocation: 2 * time.Second, MaxAge: maxAge, FirstRepeat: 500 * time.Millisecond, Recovery: recoveryBound}
	for _, f := range forgeries {
		s.terms.Forgeries = append(s.terms.Forgeries, f.name)
	}
	err := os.MkdirAll(dir, 0o700)
	for _, old := range append(brokertest.Must(filepath.Glob(filepath.Join(dir, "*.log"))), s.historyFile()) {
		err = errors.Join(err, os.RemoveAll(old))
	}
	if err != nil {
		t.Fatal(err)
	}
	s.history = brokertest.Must(history.Open(s.historyFile()))
	t.Cleanup(func() { _ = s.history.Close() })
	t.Setenv("SOAK_HISTORY", s.historyFile())
	model := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, `{"data":[]}`) }))
	t.Cleanup(model.Close)
	s.Rig = rig.Start(t, rig.Config{
		Program: program, Links: true, Settings: settings, External: []string{"worker", "intruder"},
		Components: []string{
			"{type: agent, id: front, external: true, calls: [worker, hub]}", "{type: gateway, id: probe, external: true}",
			"{type: hub, id: hub, policy_file: policies.yaml}", "{type: node, id: depot, config_file: node.yaml}",
		},
		Files: map[string]string{
			"policies.yaml": policies,
			"node.yaml":     fmt.Sprintf("version: v1alpha1\nservices: [{type: inference, name: model, target_url: %q}]\n", model.URL),
		},
	})
	s.Run(rig.Spec{ID: "worker"}, rig.Spec{ID: "worker", Server: 2}, rig.Spec{ID: "front", Server: 1}, rig.Spec{ID: "front", Server: 2},
		rig.Spec{ID: "hub"}, rig.Spec{ID: "depot", Server: 1})
	s.probe = startProbe(s)
	s.Until("the load's user has a key", func() bool {
		var err error
		s.apiKey, err = s.createUser(t.Context(), s.Gateways[0], loadUser)
		return err == nil
	})
	if err := s.awaitHealth(); err != nil {
		t.Fatalf("the mesh does not work before any fault: %v", err)
	}
	s.startLoad()
	s.Until("every kind of attack has reached an agent", func() bool {
		time.Sleep(250 * time.Millisecond) // Reading the history takes a core.
		return !slices.ContainsFunc(history.Check(s.events(), s.terms), func(f history.Finding) bool { return f.Property == history.NothingProved })
	})
	return s
}

func (s *soak) historyFile() string { return filepath.Join(s.dir, "history.jsonl") }

func (s *soak) events() []history.Event { return brokertest.Must(history.Read(s.historyFile())) }

func (s *soak) newJob(kind string) string { return fmt.Sprint(kind, s.jobs.Add(1)) }

func (s *soak) startLoad() {
	var load, jobs context.Context
	jobs, s.stopJobs = context.WithCancel(context.Background())
	load, s.stopLoad = context.WithCancel(jobs)
	s.t.Cleanup(func() {
		s.stopJobs()
		s.running.Wait()
		s.http.CloseIdleConnections()
	})
	s.running.Go(func() { s.makeJobs(load, jobs) })
	s.running.Go(func() { s.probe.attack(load) })
	s.running.Go(func() { s.revokeUsers(load) })
}

// finish lets every job end, reads each acknowledged task from both gateways, and returns the history.
func (s *soak) finish() []history.Event {
	s.stopLoad()
	defer time.AfterFunc(recoveryBound, s.stopJobs).Stop()
	s.running.Wait()
	s.readEveryTask()
	for _, replica := range s.All {
		s.keepLog(replica.Name, replica.Stderr())
	}
	for _, server := range s.Servers {
		s.keepLog(server.Name, server.Stderr())
	}
	return s.events()
}

// keepLog adds what one life of a process has logged to its file.
func (s *soak) keepLog(name, text string) {
	file, err := os.OpenFile(filepath.Join(s.dir, name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err == nil {
		_, err = file.WriteString(text)
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		s.t.Error(err)
	}
}

// manage posts as the administrator, and returns the API key in the answer, if any.
func (s *soak) manage(ctx context.Context, url, body string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	request := brokertest.Must(http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader([]byte(body))))
	request.Header = http.Header{"Authorization": {"Bearer " + s.APIKey}, "Content-Type": {"application/json"}}
	response, err := s.http.Do(request)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	var answer struct {
		Key string `json:"api_key_plaintext"`
	}
	if response.StatusCode != http.StatusOK {
		return "", errors.New(response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&answer)
	return answer.Key, err
}

func (s *soak) createUser(ctx context.Context, at *rig.Replica, name string) (apiKey string, err error) {
	// If this fails because an earlier try worked, the next call still does.
	_, _ = s.manage(ctx, at.URL+"/api/v1/iam", fmt.Sprintf(`{"operation":"create-user","user":{"username":%q,"roles":["reader"]}}`, name))
	return s.manage(ctx, at.URL+"/api/v1/iam", fmt.Sprintf(`{"operation":"create-api-key","key":{"name":%q,"user_id":%q}}`, s.newJob("key"), name))
}

// revokeUsers makes a user every few seconds, has the gateways cache their key, and revokes them.
func (s *soak) revokeUsers(ctx context.Context) {
	for n := 0; ctx.Err() == nil; n++ {
		user, since, gateway := fmt.Sprint("leaver-", n), time.Now(), s.Gateways[n%2]
		if key, err := s.createUser(ctx, gateway, user); err == nil {
			for _, at := range s.Gateways {
				s.knock(ctx, at, key, "")
			}
			if _, err := s.manage(ctx, gateway.URL+"/api/v1/platform/revocations", fmt.Sprintf(`{"kind":"user","name":%q}`, user)); err == nil {
				s.history.Add(history.Event{Kind: history.Revoked, User: user, Since: since})
				s.probe.haunt(leaver{user, key})
			}
		}
		routines.Sleep(ctx, 2*time.Second)
	}
}
