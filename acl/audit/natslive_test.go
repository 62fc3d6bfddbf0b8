package audit_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/subject"
)

const patience = 30 * time.Second

func startNATS(t *testing.T, path string) *server.Server {
	t.Helper()
	options, err := server.ProcessConfigFile(path)
	check(t, err)
	options.NoLog, options.NoSigs, options.StoreDir = true, true, t.TempDir()
	s, err := server.NewServer(options)
	check(t, err)
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(patience) {
		t.Fatal("nats-server did not start")
	}
	return s
}

func loginNATS(t *testing.T, s *server.Server, user string) *nats.Conn {
	t.Helper()
	c, err := nats.Connect(s.ClientURL(), nats.UserInfo(user, "secret-"+user), nats.Timeout(patience), nats.NoReconnect(),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

func flush(t *testing.T, conns ...*nats.Conn) {
	t.Helper()
	for _, c := range conns {
		check(t, c.FlushTimeout(patience))
	}
}

const (
	forged      = "forged"
	cardSubject = dotted + "trust.gateway.web"
	ownSubject  = dotted + "sync.agent.billing" // billing may both publish and subscribe here.
)

// A trap is a configuration, and the way through it for billing.
type trap struct {
	name, words string
	edit        func(t *testing.T, compiled string) string
	attempt     func(t *testing.T, s *server.Server, billing *nats.Conn)
}

// billing is the first user of the compiled file, so the first match is its own.
func inPermissions(text string) func(*testing.T, string) string {
	return func(t *testing.T, compiled string) string { return replace(t, compiled, "publish: {allow: [", text) }
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline, tick := time.Now().Add(patience), time.Tick(time.Millisecond); !done(); <-tick {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for ", what)
		}
	}
}

// refused reports whether the server has refused one of the client's publishes.
func refused(t *testing.T, c *nats.Conn) bool {
	flush(t, c)
	return c.LastError() != nil && strings.Contains(c.LastError().Error(), "Permissions Violation for Publish")
}

var traps = []trap{
	{
		"allow_responses", "allow_responses",
		inPermissions(`allow_responses: true, publish: {deny: ["` + dotted + `trust.gateway.>"], allow: [`),
		func(t *testing.T, _ *server.Server, c *nats.Conn) {
			own := must(c.SubscribeSync(ownSubject))
			check(t, c.PublishRequest(ownSubject, cardSubject, nil))
			request, err := own.NextMsg(patience)
			check(t, err)
			check(t, request.Respond([]byte(forged)))
		},
	},
	{
		"republish", "JetStream", inPermissions(`publish: {allow: ["$JS.API.>", `),
		func(t *testing.T, _ *server.Server, c *nats.Conn) {
			stream := server.StreamConfig{Name: "S", Subjects: []string{ownSubject}, Storage: server.MemoryStorage, RePublish: &server.RePublish{Source: ownSubject, Destination: cardSubject}}
			answer := must(c.SubscribeSync(dotted + "agent.response.billing.1"))
			check(t, c.PublishRequest("$JS.API.STREAM.CREATE.S", answer.Subject, must(json.Marshal(stream))))
			if !refused(t, c) {
				if m := must(answer.NextMsg(patience)); strings.Contains(string(m.Data), `"error"`) {
					t.Fatalf("the stream was not made: %s", m.Data)
				}
			}
			check(t, c.Publish(ownSubject, []byte(forged)))
		},
	},
	{
		"direct get", "JetStream", inPermissions(`publish: {allow: ["$JS.API.DIRECT.GET.S", `),
		func(t *testing.T, s *server.Server, c *nats.Conn) {
			admin := must(loginNATS(t, s, "admin").JetStream(nats.MaxWait(patience)))
			must(admin.AddStream(&nats.StreamConfig{Name: "S", Subjects: []string{ownSubject}, Storage: nats.MemoryStorage, AllowDirect: true}))
			check(t, c.Publish(ownSubject, []byte(forged)))
			await(t, "the stream", func() bool { return must(admin.StreamInfo("S")).State.Msgs == 1 })
			check(t, c.PublishRequest("$JS.API.DIRECT.GET.S", cardSubject, []byte(`{"seq":1}`)))
		},
	},
	{
		"empty allow list", "is empty",
		func(_ *testing.T, compiled string) string {
			before, rest, _ := strings.Cut(compiled, "publish: {allow: [")
			_, after, _ := strings.Cut(rest, "]}")
			return before + "publish: {allow: []}" + after
		},
		func(t *testing.T, _ *server.Server, c *nats.Conn) { check(t, c.Publish(cardSubject, []byte(forged))) },
	},
}

func TestEachTrapForgesACardAndIsNamedAndCompiledAway(t *testing.T) {
	for _, trap := range traps {
		t.Run(trap.name, func(t *testing.T) {
			// The servers also have JetStream, and someone to make a stream.
			attempt := func(config string) (billing, witness *nats.Conn, cards *nats.Subscription) {
				config = "jetstream: true\n" + replace(t, config, "  ]\n}", "{user: admin, password: secret-admin}]}")
				s := startNATS(t, write(t, "nats.conf", config))
				billing, witness = loginNATS(t, s, "billing"), loginNATS(t, s, "planner")
				cards = must(witness.SubscribeSync(cardSubject))
				flush(t, witness)
				trap.attempt(t, s, billing)
				return billing, witness, cards
			}
			compiled := natsConfig(t)
			open := trap.edit(t, compiled)

			_, _, cards := attempt(open)
			if m, err := cards.NextMsg(patience); err != nil || string(m.Data) != forged {
				t.Fatalf("the forgery did not arrive: %v, %v", m, err)
			}

			found := findings(t, audit.ReadNATS, write(t, "nats.conf", open), mesh)
			if !slices.ContainsFunc(found, func(f audit.Finding) bool {
				return f.Kind == audit.ForgeCard && f.Login == "billing" && f.Topic == webCard && strings.Contains(f.Rule, trap.words)
			}) {
				t.Errorf("the audit does not name it: %+v", found)
			}

			billing, witness, cards := attempt(compiled)
			if !refused(t, billing) {
				t.Error("the compiled configuration refused nothing")
			}
			flush(t, witness)
			if n, _, err := cards.Pending(); n != 0 || err != nil {
				t.Errorf("%d forgeries passed the compiled configuration: %v", n, err)
			}
		})
	}
}

// sequences returns each way to join 1 to depth of the words.
func sequences(words []string, depth int, separator string) []string {
	all := slices.Clone(words)
	if depth > 1 {
		for _, rest := range sequences(words, depth-1, separator) {
			for _, word := range words {
				all = append(all, word+separator+rest)
			}
		}
	}
	return all
}

func filters(words []string, tail, separator string) []string {
	all := append(sequences(words, 3, separator), tail)
	for _, head := range sequences(words, 2, separator) {
		all = append(all, head+separator+tail)
	}
	return all
}

// delivered holds, by action and topic, the users for whom it worked.
type delivered map[[2]string][]string

func (d delivered) add(action, topic, user string) {
	d[[2]string{action, topic}] = append(d[[2]string{action, topic}], user)
}

// compare also counts answers of each kind, to show that a run has met both.
func (d delivered) compare(t *testing.T, config *audit.Config, topics, users []string, text string) (yes, no int) {
	t.Helper()
	for _, topic := range topics {
		answer := config.WhoCan(must(broker.ParseTopic(topic)))
		for action, list := range map[string][]audit.Access{"publish": answer.Publish, "subscribe": answer.Subscribe} {
			for _, user := range users {
				did := slices.Contains(d[[2]string{action, topic}], user)
				if said := slices.Contains(names(list), user); said != did {
					t.Fatalf("%s %s on %s: who-can says %v and the broker %v, with\n%s", user, action, topic, said, did, text)
				}
				if did {
					yes++
				} else {
					no++
				}
			}
		}
	}
	return yes, no
}

func wantBothAnswers(t *testing.T, yes, no int) {
	t.Helper()
	if min(yes, no)*10 < yes+no {
		t.Errorf("%d deliveries and %d refusals are too one-sided to prove much", yes, no)
	}
}

func randomNATSPermissions(r *rand.Rand, subjects []string) string {
	list := func(queues bool) string {
		var items []string
		for range r.IntN(4) {
			item := subjects[r.IntN(len(subjects))]
			if queues && r.IntN(8) == 0 {
				item += " q"
			}
			items = append(items, `"`+item+`"`)
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	var out []string
	for _, action := range []string{"publish", "subscribe"} {
		allow, deny := list(action == "subscribe"), list(false)
		both := "{allow: " + allow + ", deny: " + deny + "}"
		if forms := []string{allow, "{allow: " + allow + "}", "{deny: " + deny + "}", both, both}; r.IntN(8) > 0 {
			out = append(out, action+": "+forms[r.IntN(len(forms))])
		}
	}
	return "{" + strings.Join(out, ", ") + "}"
}

func TestWhoCanAgreesWithNATS(t *testing.T) {
	subjects, topics := filters([]string{"a", "b", "*"}, ">", "."), sequences([]string{"a", "b", "c"}, 3, "/")
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 2))
			text := "listen: \"127.0.0.1:-1\"\nauthorization {\ndefault_permissions: " + randomNATSPermissions(r, subjects) +
				"\nusers: [\n{user: tap, password: secret-tap, permissions: {}}\n{user: u0, password: secret-u0}\n"
			users := []string{"u0"}
			for len(users) < 25 {
				user := fmt.Sprint("u", len(users))
				text += fmt.Sprintf("{user: %s, password: secret-%[1]s, permissions: %s}\n", user, randomNATSPermissions(r, subjects))
				users = append(users, user)
			}
			path := write(t, "nats.conf", text+"]}\n")
			s, got := startNATS(t, path), delivered{}
			tap := loginNATS(t, s, "tap")
			// Every subscription that could bring one of the topics is tried.
			tries := filters([]string{"a", "b", "c", "*"}, ">", ".")
			for _, user := range users {
				c := loginNATS(t, s, user)
				relay(t, c, tap, topics, []string{">"}, func(topic string) { got.add("publish", topic, user) })
				relay(t, tap, c, topics, tries, func(topic string) { got.add("subscribe", topic, user) })
				c.Close()
			}
			yes, no := got.compare(t, must(audit.ReadNATS(path)), topics, users, text)
			wantBothAnswers(t, yes, no)
		})
	}
}

func relay(t *testing.T, from, to *nats.Conn, topics, subscriptions []string, arrived func(topic string)) {
	inbox := make(chan *nats.Msg, 4096)
	var subs []*nats.Subscription
	for _, s := range subscriptions {
		subs = append(subs, must(to.ChanSubscribe(s, inbox)), must(to.ChanQueueSubscribe(s, "q", inbox)))
	}
	flush(t, to)
	for _, topic := range topics {
		check(t, from.Publish(subject.Swap(topic), nil))
	}
	flush(t, from, to)
	for len(inbox) > 0 {
		arrived(subject.Swap((<-inbox).Subject))
	}
	for _, sub := range subs {
		check(t, sub.Unsubscribe())
	}
	flush(t, to)
}

func TestTheSystemAccountMakesStreamsForTheMeshs(t *testing.T) {
	path := write(t, "nats.conf", natsConfig(t)+"jetstream: true\naccounts {SYS {users: [{user: ops, password: secret-ops}]}}\nsystem_account: SYS\n")
	s := startNATS(t, path)
	billing, witness := loginNATS(t, s, "billing"), loginNATS(t, s, "planner")
	cards := must(witness.SubscribeSync(cardSubject))
	create := nats.NewMsg("$JS.API.STREAM.CREATE.S")
	create.Header.Set(server.ClientInfoHdr, `{"acc":"$G"}`)
	create.Data = must(json.Marshal(server.StreamConfig{
		Name: "S", Subjects: []string{ownSubject}, Storage: server.MemoryStorage, RePublish: &server.RePublish{Source: ownSubject, Destination: cardSubject},
	}))
	check(t, loginNATS(t, s, "ops").PublishMsg(create))
	await(t, "the forgery", func() bool {
		check(t, billing.Publish(ownSubject, []byte(forged)))
		flush(t, billing, witness)
		n, _, err := cards.Pending()
		return err == nil && n > 0
	})
	expect(t, findings(t, audit.ReadNATS, path, mesh), "cannot_prove ops", "system account")
}
