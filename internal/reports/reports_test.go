package reports_test

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/reports"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestMain(m *testing.M) { callertest.Main(m) }

type site struct {
	*brokertest.Broker
	web   callertest.Member
	heard chan reports.Entry
}

func newSite(t *testing.T, edit func(*acl.Grant), gateway identity.Config) site {
	t.Parallel()
	b := brokertest.Start(t, brokertest.Config{Edit: edit, Members: []acl.Member{
		brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "billing"), brokertest.Member(trustcard.Agent, "noisy"),
	}})
	s := site{b, callertest.Join(t, b, trustcard.Gateway, "web", gateway), make(chan reports.Entry, 1000)}
	t.Cleanup(brokertest.Must(reports.Listen(t.Context(), s.web.Member, func(e reports.Entry) { s.heard <- e })))
	return s
}

func (s site) agent(t *testing.T, id string, cfg identity.Config) callertest.Member {
	return callertest.Join(t, s.Broker, trustcard.Agent, id, cfg)
}

func reporterOf(t *testing.T, m callertest.Member) *reports.Reporter {
	r := reports.NewReporter(t.Context(), m.Member)
	t.Cleanup(r.Close)
	return r
}

func signed(m callertest.Member, purpose identity.Purpose, body string) broker.Message {
	return broker.Message{
		Topic: m.Namespace().Refusals(m.Component()), Body: []byte(body),
		Properties: broker.Properties{}.With("signature", brokertest.Must(m.SignData(purpose, []byte(body)))),
	}
}

func report(m callertest.Member, task string) broker.Message {
	return signed(m, "trustmesh.refusals", fmt.Sprintf(`{"id":%q,"refusals":[{"reason":"stale","task_id":%[1]q,"count":1}]}`, task))
}

func publish(t *testing.T, conn broker.Conn, messages ...broker.Message) {
	t.Helper()
	for _, m := range messages {
		if err := conn.Publish(t.Context(), m); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAFloodIsCountedInFewReports(t *testing.T) {
	s := newSite(t, nil, identity.Config{})
	billing := s.agent(t, "billing", identity.Config{})
	r, began := reporterOf(t, billing), time.Now()
	const flood = 20_000
	for i := range flood {
		r.Report("replayed", fmt.Sprint("t", i), "again")
	}
	var last reports.Entry
	sent := 0
	for total := int64(0); total != flood; total += last.Count {
		last, sent = brokertest.Next(t, s.heard), sent+1
	}
	if allowed := 1 + int(time.Since(began).Seconds()); sent > allowed {
		t.Errorf("%d reports, where one a second makes %d", sent, allowed)
	}
	if last.Component != billing.Component() || last.Instance != billing.Instance() || last.Reason != "replayed" || last.TaskID != "t19999" || last.Detail != "again" {
		t.Errorf("got %+v", last)
	}
}

func TestNoTokenOrTextIsReported(t *testing.T) {
	s := newSite(t, nil, identity.Config{})
	billing := s.agent(t, "billing", identity.Config{})
	wire := brokertest.Listen(t, s.Dial(t, brokertest.Tap), s.Namespace.AllRefusals())
	r := reporterOf(t, billing)
	request := brokertest.Must(s.web.SignUser(callertest.User("ada"), identity.Outgoing{
		To: billing.Component(), Task: trustcard.NewTaskID(), Body: []byte(`{"id":"private words"}`),
	})).Message
	request.Properties = request.Properties.With("taskId", "")
	billing.Admit(request, func(_ *identity.Request, refusal *identity.Refusal) {
		if refusal == nil || !strings.Contains(refusal.Error(), "private words") {
			t.Errorf("the cause should quote the body, and is %v", refusal)
			return
		}
		r.Refused(refusal)
	})
	if body := string(brokertest.Next(t, wire).Body); !strings.Contains(body, "task_mismatch") || strings.Contains(body, "private") {
		t.Errorf("got %s", body)
	}
	r.Report("revoked", "", "saw "+request.Properties.Get("userIdentityJWT")+" here")
	if body := string(brokertest.Next(t, wire).Body); !strings.Contains(body, "saw [hidden] here") {
		t.Errorf("got %s", body)
	}
}

func TestOnlyFreshSignedReportsCount(t *testing.T) {
	s := newSite(t, nil, identity.Config{})
	billing, noisy, tap := s.agent(t, "billing", identity.Config{}), s.agent(t, "noisy", identity.Config{}), s.Dial(t, brokertest.Tap)
	first := report(billing, "first")
	publish(t, tap, first)
	brokertest.Next(t, s.heard)

	unsigned, altered, borrowed := report(billing, "unsigned"), report(billing, "altered"), report(noisy, "borrowed")
	unsigned.Properties, altered.Body, borrowed.Topic = nil, report(billing, "other").Body, first.Topic
	past := brokertest.Must(identity.NewSigner(identity.Config{
		Namespace: s.Namespace, Component: billing.Component(), Keys: billing.Keys(), Now: func() time.Time { return time.Now().Add(-time.Hour) },
	}))
	old := report(billing, "old")
	old.Properties = old.Properties.With("signature", brokertest.Must(past.SignData("trustmesh.refusals", old.Body)))
	publish(t, tap, first, unsigned, altered, borrowed, old,
		signed(billing, "trustmesh.agent-card", string(report(billing, "purpose").Body)),
		signed(billing, "trustmesh.refusals", `{"refusals":[{}`+strings.Repeat(",{}", 64)+`]}`),
		signed(billing, "trustmesh.refusals", `{"refusals":[{"detail":"`+strings.Repeat("x", 64<<10)+`"}]}`),
		signed(billing, "trustmesh.refusals", `{"instance":"<b>","refusals":[{}]}`),
		signed(billing, "trustmesh.refusals", `[`),
		report(billing, "last"))
	if e := brokertest.Next(t, s.heard); e.TaskID != "last" {
		t.Errorf("took %+v", e)
	}
	s.web.Log.Await(t, "dropped a refusal report", "heard before")
	if n := s.web.Log.FilterMessage("dropped a refusal report").Len(); n != 1 {
		t.Errorf("%d warnings", n)
	}
}

func TestWhatAReportSaysIsHeldToLimits(t *testing.T) {
	s := newSite(t, nil, identity.Config{})
	noisy := s.agent(t, "noisy", identity.Config{})
	publish(t, noisy.Conn(), signed(noisy, "trustmesh.refusals",
		`{"refusals":[{"time":"2999-01-01T00:00:00Z","reason":"<b>","task_id":"a b","detail":"\u001b[2J`+strings.Repeat("é", 999)+`","count":-5}]}`))
	e := brokertest.Next(t, s.heard)
	if e.Time.After(time.Now()) || e.Reason != "other" || e.TaskID != "" || len(e.Detail) > 260 || strings.Contains(e.Detail, "\x1b") || e.Count != 1 {
		t.Errorf("got %+v", e)
	}
}

func TestOneComponentCannotUseUpAnothersShare(t *testing.T) {
	now := time.Now()
	s := newSite(t, nil, identity.Config{Now: func() time.Time { return now }})
	billing, noisy, tap := s.agent(t, "billing", identity.Config{}), s.agent(t, "noisy", identity.Config{}), s.Dial(t, brokertest.Tap)
	brokertest.Until(t, "both cards are known", func() bool { return len(s.web.Registry().Cards()) == 3 })
	for i := range 150 {
		publish(t, tap, report(noisy, fmt.Sprint("t", i)))
	}
	publish(t, tap, report(billing, "quiet"))
	taken := 0
	for brokertest.Next(t, s.heard).TaskID != "quiet" {
		taken++
	}
	if taken != 100 {
		t.Errorf("took %d of the flood", taken)
	}
}

func withoutTheTopic(g *acl.Grant) {
	reporting := func(f broker.Filter) bool { return strings.Contains(f.String(), "/refusals/") }
	g.Publish, g.Subscribe = slices.DeleteFunc(g.Publish, reporting), slices.DeleteFunc(g.Subscribe, reporting)
}

func TestAnACLWithoutTheTopicCostsOneWarningEach(t *testing.T) {
	s := newSite(t, withoutTheTopic, identity.Config{})
	s.web.Log.Await(t, "only its own refusals", "subscribe")

	var ahead atomic.Int64
	billing := s.agent(t, "billing", identity.Config{Now: func() time.Time {
		return time.Now().Add(time.Duration(ahead.Load()))
	}})
	attempts := make(chan string, 10)
	billing.Wire.Tamper(func(m broker.Message) []broker.Message {
		if s.Namespace.AllRefusals().Matches(m.Topic) {
			attempts <- string(m.Body)
		}
		return []broker.Message{m}
	})
	r := reporterOf(t, billing)
	r.Report("stale", "", "")
	brokertest.Next(t, attempts)
	billing.Log.Await(t, "keeps refusals from being reported", "")

	// These span more than one turn of the reporter, so without a pause some would go now.
	count, began := 0, time.Now()
	brokertest.Until(t, "the reporter has had its turns", func() bool {
		r.Report("stale", "", "")
		count++
		return time.Since(began) > 2*time.Second
	})
	ahead.Store(int64(11 * time.Minute))
	if body := brokertest.Next(t, attempts); !strings.Contains(body, fmt.Sprintf(`"count":%d}`, count)) {
		t.Errorf("the next attempt should hold all %d, and is %s", count, body)
	}
	if n := billing.Log.FilterMessageSnippet("keeps refusals").Len(); n != 1 {
		t.Errorf("%d warnings", n)
	}
}

func TestAFloodDisplacesOnlyItsOwnKind(t *testing.T) {
	var book reports.Book
	now := time.Now()
	add := func(id, reason, detail string) {
		now = now.Add(time.Second)
		book.Add(reports.Entry{Component: callertest.Agent(id), Refusal: reports.Refusal{Time: now, Reason: reason, Detail: detail, Count: 2}})
	}
	add("billing", "stale", "quiet")
	add("billing", "stale", "quiet")
	add("noisy", "revoked", "rare")
	for i := range 1500 {
		add("noisy", "stale", fmt.Sprint(i))
	}
	all := book.Recent()
	if len(all) != 500 {
		t.Fatalf("%d entries", len(all))
	}
	if all[0].Detail != "1499" || all[497].Detail != "1002" || all[498].Detail != "rare" || all[499].Detail != "quiet" || all[499].Count != 4 {
		t.Errorf("first %+v, last %+v", all[0], all[497:])
	}
}
