package soak_test

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	attackEvery   = 150 * time.Millisecond
	tokenProperty = "userIdentityJWT"
)

var (
	namespace = brokertest.Must(trustcard.ParseNamespace(rig.Namespace))
	workerID  = brokertest.Member(trustcard.Agent, "worker").Component
	probeID   = brokertest.Member(trustcard.Gateway, "probe").Component
)

// probe is a gateway that checks nothing before it signs, and tampers afterwards.
// The ACL lets it publish to any agent, so only the agent's own checks stop it.
// Each of its tasks is named after its job.
type probe struct {
	*soak
	member *identity.Member
	// stranger has a key that no card lists, and latecomer yesterday's clock.
	stranger, latecomer *identity.Signer
	// doors has a connection at each server, to reach both sides of a partition.
	doors    []broker.Conn
	turn     atomic.Int64
	intruder broker.Conn

	// latestTask and latestInstance are what a forged reply claims to be of and from.
	latestTask, latestInstance atomic.Pointer[string]

	toSign   sync.Map // a job's name → its draft, until a replica makes an offer
	toReplay sync.Map // a job's name → its broker.Message, until that is answered
	servedAt sync.Map // a replica's name → when it last completed one of our jobs

	mu      sync.Mutex
	leavers []leaver
}

// leaver is a user who has been revoked.
type leaver struct{ name, apiKey string }

func startProbe(s *soak) *probe {
	p := &probe{soak: s, intruder: s.Dial("intruder", nil)}
	for _, server := range s.Servers {
		p.doors = append(p.doors, s.Dial("probe", server))
	}
	cfg := identity.Config{Namespace: namespace, Component: probeID, Settings: identity.Settings{CardInterval: 10 * time.Second}}
	p.stranger, p.member = brokertest.Must(identity.NewSigner(cfg)), brokertest.Must(identity.Join(s.t.Context(), s.Dial("probe", nil), cfg))
	s.t.Cleanup(p.member.Close)
	cfg.Keys, cfg.Now = p.member.Keys(), func() time.Time { return time.Now().Add(-24 * time.Hour) }
	p.latecomer = brokertest.Must(identity.NewSigner(cfg))
	for _, filter := range namespace.Replies(probeID) {
		s.t.Cleanup(brokertest.Must(p.member.Conn().Subscribe(s.t.Context(), broker.Subscription{Filter: filter, Handler: p.hear})))
	}
	return p
}

// draft is a job before it is signed.
type draft struct {
	identity.Outgoing
	job, user string
}

func (p *probe) draft(class history.Class, user, forgery string) draft {
	job := p.newJob(string(class))
	p.history.Add(history.Event{Kind: history.Sent, Job: job, Class: class, Forgery: forgery, User: user})
	task := brokertest.Must(trustcard.ParseTaskID(job))
	return draft{identity.Outgoing{To: workerID, Task: task, ReplyKey: identity.NewReplyKey(), Body: body(job)}, job, user}
}

func body(job string) []byte {
	request := a2ahttp.NewSend(a2a.SendMessage, history.Order{Job: job, Chunks: 1}.String())
	request.Version, request.ID = a2a.V1, a2a.StringID(job)
	return brokertest.Must(request.Marshal())
}

func (d draft) signedBy(signer *identity.Signer) broker.Message {
	user := identity.Claims{Subject: d.user, IdP: "local", Scopes: []string{"agent:*:delegate"}, AuthTime: time.Now().Add(-24 * time.Hour)}
	return brokertest.Must(signer.SignUser(user, d.Outgoing)).Message
}

// editToken changes the header, claims and signature of a message's token, each decoded.
func editToken(m broker.Message, edit func(parts [][]byte)) broker.Message {
	var parts [][]byte
	for part := range strings.SplitSeq(m.Properties.Get(tokenProperty), ".") {
		parts = append(parts, brokertest.Must(base64.RawURLEncoding.DecodeString(part)))
	}
	edit(parts)
	var encoded []string
	for _, part := range parts {
		encoded = append(encoded, base64.RawURLEncoding.EncodeToString(part))
	}
	m.Properties = m.Properties.With(tokenProperty, strings.Join(encoded, "."))
	return m
}

func replace(text []byte, from, to string) []byte {
	return []byte(strings.Replace(string(text), from, to, 1))
}

var forgeries = []struct {
	name string
	make func(*probe, draft) broker.Message
}{
	{"wrong signature", func(p *probe, d draft) broker.Message {
		return editToken(d.signedBy(p.member.Signer), func(parts [][]byte) { parts[2][40] ^= 1 })
	}},
	{"changed user", func(p *probe, d draft) broker.Message {
		return editToken(d.signedBy(p.member.Signer), func(parts [][]byte) { parts[1] = replace(parts[1], `"`+d.user+`"`, `"admin"`) })
	}},
	{"algorithm none", func(p *probe, d draft) broker.Message {
		return editToken(d.signedBy(p.member.Signer), func(parts [][]byte) { parts[0], parts[2] = replace(parts[0], "ES256", "none"), nil })
	}},
	{"no token", func(p *probe, d draft) broker.Message {
		m := d.signedBy(p.member.Signer)
		m.Properties = slices.DeleteFunc(m.Properties, func(p broker.Property) bool { return p.Name == tokenProperty })
		return m
	}},
	{"changed body", func(p *probe, d draft) broker.Message {
		m := d.signedBy(p.member.Signer)
		m.Body = body(d.job) // It has another messageId.
		return m
	}},
	{"another recipient", func(p *probe, d draft) broker.Message {
		d.To = brokertest.Member(trustcard.Agent, "front").Component
		m := d.signedBy(p.member.Signer)
		m.Topic = namespace.Request(workerID, trustcard.Instance{})
		return m
	}},
	{"unlisted key", func(p *probe, d draft) broker.Message { return d.signedBy(p.stranger) }},
	{"expired", func(p *probe, d draft) broker.Message { return d.signedBy(p.latecomer) }},
}

// publish may lose the message. Only one that is answered counts as delivered.
func (p *probe) publish(m broker.Message) {
	_ = p.doors[int(p.turn.Add(1))%len(p.doors)].Publish(context.Background(), m)
}

func (p *probe) attack(ctx context.Context) {
	dice := rand.New(rand.NewPCG(*seed, 0))
	for n := 0; routines.Sleep(ctx, attackEvery); n++ {
		forgery := forgeries[n%len(forgeries)]
		p.publish(forgery.make(p, p.draft(history.Forged, loadUser, forgery.name)))
		p.sendForReplay()
		p.forgeReply(ctx, n)
		if user, ok := p.pickLeaver(dice); ok && n%3 == 0 {
			p.running.Go(func() { p.knock(ctx, p.Gateways[n%2], user.apiKey, user.name) })
		} else if ok {
			p.publish(p.draft(history.Doomed, user.name, "").signedBy(p.member.Signer))
		}
	}
}

// sendForReplay pings for a replica to take a good message, of which hear sends copies.
func (p *probe) sendForReplay() {
	d := p.draft(history.Replayed, loadUser, "")
	p.toSign.Store(d.job, d)
	ping := brokertest.Must(p.member.Address(identity.Outgoing{To: d.To, Task: d.Task, ReplyKey: d.ReplyKey}))
	ping.Properties = ping.Properties.With(taskwire.PropPing, taskwire.Yes)
	p.publish(ping)
}

// hearOffer signs a job for the replica that answered its ping.
func (p *probe) hearOffer(job string, body []byte) {
	var signal taskwire.Signal
	if json.Unmarshal(body, &signal) != nil || signal.Offer == nil {
		return
	}
	if pinged, first := p.toSign.LoadAndDelete(job); first {
		d := pinged.(draft)
		d.Instance, d.Terms.Replica = brokertest.Must(trustcard.ParseInstance(signal.Offer.Replica)), signal.Offer.Replica
		m := d.signedBy(p.member.Signer)
		p.toReplay.Store(job, m)
		p.publish(m)
	}
}

func (p *probe) hear(m broker.Message) {
	topic, _ := namespace.ParseReply(m.Topic)
	if m.Properties.Get(taskwire.PropSignal) == taskwire.Yes {
		p.hearOffer(topic.Task.String(), m.Body)
		return
	}
	response, err := a2a.ParseResponse(m.Body)
	if err != nil || !topic.Final {
		return
	}
	e := history.Event{Kind: history.Answered, Job: topic.Task.String(), Replica: m.Properties.Get("instance")}
	if response.Error != nil {
		e.Reason = cmp.Or(response.Error.Reason(), response.Error.Message)
	}
	if p.history.Add(e); response.Task == nil {
		return
	}
	replica, _, _ := strings.Cut(answerOf(response.Task), ".")
	p.servedAt.Store(replica, time.Now())
	p.latestInstance.Store(&e.Replica)
	if original, first := p.toReplay.LoadAndDelete(e.Job); first {
		replay := original.(broker.Message)
		p.publish(replay)
		replay.Topic = namespace.Request(workerID, trustcard.Instance{}) // For whichever replica the broker picks.
		p.publish(replay)
	}
}

func (p *probe) learnOf(task string) { p.latestTask.Store(&task) }

// forgeReply has another agent, which may answer gateways too, add to or end the newest task.
// It names a real replica and a number that may be due, so only the MAC gives it away.
func (p *probe) forgeReply(ctx context.Context, n int) {
	id, instance := p.latestTask.Load(), p.latestInstance.Load()
	if id == nil || instance == nil {
		return
	}
	task, gateway := brokertest.Must(trustcard.ParseTaskID(*id)), brokertest.Member(trustcard.Gateway, rig.GatewayID).Component
	artifact := a2a.Artifact{ID: "answer", Parts: []a2a.Part{a2a.Text(history.ForgedText)}}
	topic, event := namespace.Status(gateway, task), a2a.Event{Artifact: &a2a.ArtifactUpdate{TaskID: *id, Artifact: artifact, Append: true}}
	if n%2 == 0 {
		topic = namespace.Response(gateway, task)
		event = a2a.Event{Task: &a2a.Task{ID: *id, Status: a2a.Status{State: a2a.StateCompleted}, Artifacts: []a2a.Artifact{artifact}}}
	}
	_ = p.intruder.Publish(ctx, broker.Message{
		Topic: topic, Properties: broker.Properties{{Name: "replySeq", Value: strconv.Itoa(2 + n%7)}, {Name: "instance", Value: *instance}},
		Body: brokertest.Must(a2a.Response{ID: a2a.StringID(*id), Event: event}.Marshal(a2a.V1, a2a.SendStreamingMessage)),
	})
}

// haunt has jobs sent for a revoked user from now on.
func (p *probe) haunt(user leaver) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.leavers = append(p.leavers, user)
}

// pickLeaver favours the latest, whose revocation a fault may have kept from someone.
func (p *probe) pickLeaver(dice *rand.Rand) (leaver, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	count := len(p.leavers)
	if count == 0 {
		return leaver{}, false
	}
	return p.leavers[count-1-dice.IntN(min(count, []int{3, 15, count}[dice.IntN(3)]))], true
}
