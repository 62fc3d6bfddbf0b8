package limits_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const shortFlood = 6000

var floodSize = flag.Int("flood", shortFlood, "the messages in each flood")

type flood struct {
	name    string
	message func(i int) broker.Message
	// logged shows that the flood arrived, if it leaves a trace.
	logged string
}

// floods are what the login of an agent can send. It may call echo and the hub.
func floods(m *mesh, rogue *identity.Member) []flood {
	ns, self, key := m.file.Namespace, rogue.Component(), rogue.Keys().Current()
	web, hub := must(m.file.Find("web")).Name, must(m.file.Find("hub")).Name
	var keySet struct{ Keys []struct{ Kid string } }
	check(m.t, json.Unmarshal([]byte(must(m.get("/.well-known/jwks.json"))), &keySet))
	request := func(issuer, kid string) broker.Message {
		task := trustcard.NewTaskID()
		user := userClaims(task.String())
		user["iss"] = issuer
		return broker.Message{Topic: ns.Request(callertest.Agent("echo"), trustcard.Instance{}), Body: []byte(sending(hello)), Properties: broker.Properties{}.
			With("taskId", task.String()).With("clientId", "web").With("replyTo", ns.Response(web, task).String()).With(fair.PropPass, fair.NewPasses().For(self)).
			With("userIdentityJWT", must(jws.Sign(namedKey{key, kid}, "JWT", user)))}
	}
	// signed has a signature that is the rogue's own, but for other data.
	signed := func(topic broker.Topic, body string) broker.Message {
		return broker.Message{Topic: topic, Body: []byte(body), Properties: broker.Properties{}.With("signature", must(rogue.SignData("other", nil)))}
	}
	syncs := []broker.Topic{ns.SyncAll(trustcard.Gateway), ns.SyncAll(trustcard.IAM), ns.SyncAll(trustcard.Agent), ns.Sync(callertest.Agent("echo"))}
	return []flood{
		{"bad signatures", func(int) broker.Message { return request("web", keySet.Keys[0].Kid) }, `"reason": "bad_signature"`},
		{"made-up key ids", func(int) broker.Message { return request("web", unique()) }, `"reason": "unknown_key"`},
		{"made-up issuers", func(int) broker.Message { return request(unique(), "any") }, `"reason": "unknown_issuer"`},
		{"bad Trust Cards", func(int) broker.Message {
			return broker.Message{Topic: ns.Card(self), Body: []byte(`{"component_id":"web"}`)}
		}, "refused a card"},
		{"Trust Cards of new instances", func(int) broker.Message { return cardOf(ns, self, 0, newKey(unique()), namedKey{key, key.ID()}) }, ""},
		{"sync requests", func(i int) broker.Message { return broker.Message{Topic: syncs[i%len(syncs)]} }, ""},
		{"agent cards", func(i int) broker.Message {
			return signed(ns.Discovery(), `{"name":"`+[]string{"echo", "rogue", unique()}[i%3]+`","description":"forged"}`)
		}, "refused an agent card"},
		{"service calls", func(int) broker.Message {
			return signed(ns.ServiceRequest(hub, self), `{"id":"1","from":"rogue","from_type":"agent","instance":"i","to":"hub","method":"exchange"}`)
		}, "refused a service call"},
		{"refusal reports", func(int) broker.Message { return report(rogue, `{"reason":"expired","detail":"`+unique()+`"}`, 0) }, "dropped a refusal report"},
		{"publishes that the ACL denies", func(int) broker.Message { return broker.Message{Topic: ns.Card(callertest.Agent(unique()))} }, "Violation"},
	}
}

func TestAFloodFromOneLoginLeavesOthersServed(t *testing.T) {
	const (
		distinct      = 600 // more than may wait for a key
		capGoroutines = 3000
	)
	count, capMiB := *floodSize, 512
	if count > shortFlood {
		// The lanes and each component's subscription fill their 128 MiB, and the collector doubles that.
		capMiB = 2048
	}
	backend, _ := startCounter(t)
	u := startUpstream(t, 0)
	m := start(t, layout{files: bridgeFiles(backend), components: bridgeComponents + fmt.Sprintf(`
  - {type: agent, id: up, upstream: %q, calls: [hub]}
  - {type: agent, id: front, builtin: relay, calls: [echo]}
  - {type: agent, id: rogue, external: true, calls: [echo, hub]}`, u.URL)})
	m.awaitCard(t, "up", "from upstream")
	m.awaitService(t, u.delegationURL(t, m))
	served := func(t *testing.T) {
		check(t, holds("first")(m.ask("echo", "first")))
		check(t, holds("second")(m.ask("front", "second")))
		check(t, holds("Answers with")(m.get("/a2a/echo/.well-known/agent-card.json")))
	}
	m.awaitCard(t, "echo", "Answers with")
	served(t)
	rogue := m.join("rogue")
	var cardsOfEcho atomic.Int32
	t.Cleanup(must(rogue.Conn().Subscribe(t.Context(), broker.Subscription{
		Filter: m.file.Namespace.Card(callertest.Agent("echo")).Filter(), Handler: func(broker.Message) { cardsOfEcho.Add(1) },
	})))
	for _, f := range floods(m, rogue) {
		t.Run(f.name, func(t *testing.T) {
			messages := make([]broker.Message, distinct)
			for i := range messages {
				messages[i] = f.message(i)
			}
			began, logged, echoes, cards := time.Now(), len(m.Stderr()), m.echoes(), cardsOfEcho.Load()
			flooding := make(chan error, 1)
			go func() {
				var err error
				for i := 0; i < count && err == nil; i++ {
					err = rogue.Conn().Publish(t.Context(), messages[i%distinct])
				}
				flooding <- err
			}()
			var rounds, resident, goroutines int
			for ended := false; !ended; rounds++ {
				ended = len(flooding) > 0
				served(t)
				resident, goroutines = max(resident, int(m.metric("process_resident_memory_bytes"))>>20), max(goroutines, int(m.metric("go_goroutines")))
			}
			check(t, <-flooding)
			check(t, holds("1")(m.upload(u.delegationURL(t, m)+countService, "…", 1, true)))
			m.AwaitLog(f.logged)
			// A slow machine only raises these bounds.
			lines, seconds := mostAlike(m.Stderr()[logged:]), int(time.Since(began).Seconds())+1
			if t.Logf("%d rounds in %d s, %d MiB, %d goroutines, %d lines", rounds, seconds, resident, goroutines, lines); lines > 2*(1000+10*seconds) {
				t.Errorf("one component logged %d like lines in %d s", lines, seconds)
			}
			if answers := int(cardsOfEcho.Load() - cards); answers > seconds+3 {
				t.Errorf("echo sent its card %d times in %d s", answers, seconds)
			}
			if resident > capMiB || goroutines > capGoroutines {
				t.Errorf("the mesh held %d MiB and %d goroutines", resident, goroutines)
			}
			if ran := m.echoes() - echoes; ran != 2*rounds {
				t.Errorf("echo ran %d times for %d tasks", ran, 2*rounds)
			}
		})
	}
	check(t, holds("bad_signature")(m.get("/api/v1/platform/refusals")))
}

// lineKind is a line's component, the words that its message begins with, and any reason.
var lineKind = regexp.MustCompile(`(?m)^\S+\t\w+\t(\S+\t[A-Za-z ]*)(?:\t\{("reason": "\w+"))?`)

// mostAlike is the most lines of one kind that one component wrote.
func mostAlike(log string) (most int) {
	lines := map[string]int{}
	for _, match := range lineKind.FindAllStringSubmatch(log, -1) {
		lines[match[1]+match[2]]++
		most = max(most, lines[match[1]+match[2]])
	}
	return most
}

func TestOneLoginsShareOfCards(t *testing.T) {
	b := brokertest.Start(t, brokertest.Config{})
	tap, key, began := b.Dial(t, brokertest.Tap), newKey("filler"), time.Now()
	noisy, quiet := callertest.Agent("noisy"), callertest.Agent("quiet")
	filler := cardOf(b.Namespace, noisy, 0, key)
	limittest.Run(t, limittest.Allocated, limit{What: "Trust Cards from one login at once, each of up to 1 KiB", Refusal: "lists the key", Uses: 100, Try: func(t *testing.T, n int) error {
		// The clock stands still, so no share comes back.
		r := must(registry.Follow(t.Context(), b.Dial(t, brokertest.Tap), registry.Config{Namespace: b.Namespace, Now: func() time.Time { return began }}))
		defer r.Close()
		last := newKey("last")
		for range n - 1 {
			check(t, tap.Publish(t.Context(), filler))
		}
		check(t, tap.Publish(t.Context(), cardOf(b.Namespace, noisy, 0, last)))
		check(t, tap.Publish(t.Context(), cardOf(b.Namespace, quiet, 0, key)))
		brokertest.Until(t, "another login's card counts", func() bool { return verifies(r, quiet, key) == nil })
		return verifies(r, noisy, last)
	}})
}
