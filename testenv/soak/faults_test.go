package soak_test

import (
	"context"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
	"github.com/trustmesh/trustmesh/trustcard"
)

// fault is one way to break the mesh. It chooses its victim anew each time.
type fault struct {
	name   string
	inject func() wound
}

// breaksALease matches the faults that keep a gateway from renewing its hold on its tasks.
var breaksALease = regexp.MustCompile(`^(kill|pause|partition) (a gateway|the database)$|^cut a gateway off from the database$`)

// wound is a fault in force.
type wound struct {
	// felt looks for its effect from outside.
	felt func() bool
	// heal does what a supervisor or the network would, and no more.
	heal func()
}

// part is a process as a fault sees it.
type part struct {
	kill, restart, pause, resume func()
	answers                      func() bool
	links                        []*rig.Link
}

func (s *soak) faults(dice *rand.Rand) (all []fault) {
	one := func(id string) *rig.Replica { return s.Replicas(id)[dice.IntN(len(s.Replicas(id)))] }
	replica := func(id string) func() []part { return func() []part { return s.replicaParts(one(id)) } }
	for _, target := range []struct {
		name  string
		parts func() []part
	}{
		{"a broker node", func() []part { return s.serverParts(s.Servers[dice.IntN(len(s.Servers))]) }},
		{"the whole broker", func() []part { return s.serverParts(s.Servers...) }},
		{"a gateway", replica(rig.GatewayID)},
		{"a worker", replica("worker")},
		{"a delegating agent", replica("front")},
		{"an IAM replica", replica(rig.IAMID)},
		{"both IAM replicas", func() []part { return s.replicaParts(s.IAMs...) }},
		{"the database", s.databaseParts},
		{"the hub", replica("hub")},
		{"the node", replica("depot")},
	} {
		all = append(all,
			fault{"kill " + target.name, func() wound { return kill(target.parts()) }},
			fault{"pause " + target.name, func() wound { return pause(target.parts()) }},
			fault{"partition " + target.name, func() wound { return cut(linksOf(target.parts())) }})
	}
	all = append(all,
		fault{"cut a broker node off from the others", func() wound { return cut(s.Servers[dice.IntN(len(s.Servers))].Routes) }},
		fault{"cut a gateway off from the broker", func() wound { return cut(one(rig.GatewayID).BrokerLinks) }},
		fault{"cut a gateway off from the database", func() wound { return cut([]*rig.Link{one(rig.GatewayID).DatabaseLink}) }},
		fault{"cut an IAM replica off from the database", func() wound { return cut([]*rig.Link{one(rig.IAMID).DatabaseLink}) }},
		fault{"disconnect both workers", func() wound { return s.disconnect(s.Replicas("worker")) }})
	for _, target := range []struct {
		name, id string
		typ      trustcard.Type
	}{
		{"a gateway", rig.GatewayID, trustcard.Gateway}, {"a worker", "worker", trustcard.Agent}, {"a delegating agent", "front", trustcard.Agent},
		{"an IAM replica", rig.IAMID, trustcard.IAM}, {"the hub", "hub", trustcard.Hub},
	} {
		either := func(d time.Duration) time.Duration { return d * time.Duration(1-2*dice.IntN(2)) }
		all = append(all,
			fault{"rotate the key of " + target.name, func() wound { return s.rotate(one(target.id)) }},
			fault{"skew the clock of " + target.name + " a little", func() wound { return s.skew(one(target.id), target.typ, either(clockSkew/2)) }},
			fault{"skew the clock of " + target.name + " too far", func() wound { return s.skew(one(target.id), target.typ, either(20*clockSkew)) }})
	}
	return all
}

// get returns the status, or 0 if there is none within the time.
func (s *soak) get(url string, within time.Duration) int {
	response, err := (&http.Client{Transport: s.http.Transport, Timeout: within}).Get(url)
	if err != nil {
		return 0
	}
	_ = response.Body.Close()
	return response.StatusCode
}

func (s *soak) replicaParts(replicas ...*rig.Replica) (parts []part) {
	for _, r := range replicas {
		parts = append(parts, part{
			kill: func() { r.Kill(); s.keepLog(r.Name, r.Stderr()) }, restart: r.Restart, pause: r.Pause, resume: r.Resume,
			answers: func() bool { return s.get(r.MonitorURL+"/healthz", time.Second) != 0 },
			links:   append(slices.Clone(r.BrokerLinks), r.DatabaseLink),
		})
	}
	return parts
}

func (s *soak) serverParts(servers ...*rig.Server) (parts []part) {
	for _, n := range servers {
		parts = append(parts, part{
			kill: func() { n.Kill(); s.keepLog(n.Name, n.Stderr()) }, restart: n.Restart, pause: n.Pause, resume: n.Resume,
			answers: func() bool { return s.get("http://"+n.Monitor+"/healthz", time.Second/2) != 0 },
			links:   slices.Concat(n.Routes, n.Clients),
		})
	}
	return parts
}

func (s *soak) databaseParts() []part {
	db := part{kill: s.Database.Kill, restart: s.Database.Restart, pause: s.Database.Pause, resume: s.Database.Resume, answers: func() bool {
		ctx, cancel := context.WithTimeout(s.t.Context(), time.Second)
		defer cancel()
		conn, err := pgx.Connect(ctx, s.TasksURL())
		return err == nil && conn.Close(ctx) == nil
	}}
	for _, r := range s.All {
		db.links = append(db.links, r.DatabaseLink)
	}
	return []part{db}
}

func linksOf(parts []part) (links []*rig.Link) {
	for _, p := range parts {
		links = append(links, p.links...)
	}
	return links
}

func silence(parts []part, do, undo func(part)) wound {
	for _, p := range parts {
		do(p)
	}
	return wound{
		felt: func() bool { return !slices.ContainsFunc(parts, func(p part) bool { return p.answers() }) },
		heal: func() {
			for _, p := range parts {
				undo(p)
			}
		},
	}
}

func kill(parts []part) wound {
	return silence(parts, func(p part) { p.kill() }, func(p part) { p.restart() })
}

func pause(parts []part) wound {
	return silence(parts, func(p part) { p.pause() }, func(p part) { p.resume() })
}

func cut(links []*rig.Link) wound {
	held := func() (sum int64) {
		for _, link := range links {
			sum += link.Held()
		}
		return sum
	}
	before := held()
	for _, link := range links {
		link.Cut()
	}
	return wound{felt: func() bool { return held() > before }, heal: func() {
		for _, link := range links {
			link.Mend()
		}
	}}
}

// disconnect has running tasks lose chunks from the middle of their answers.
func (s *soak) disconnect(replicas []*rig.Replica) wound {
	links := linksOf(s.replicaParts(replicas...))
	for _, link := range links {
		link.Refuse()
	}
	return wound{
		felt: func() bool { return !slices.ContainsFunc(replicas, s.ready) },
		heal: func() {
			for _, link := range links {
				link.Accept()
			}
		},
	}
}

func (s *soak) rotate(r *rig.Replica) wound {
	ring := brokertest.Must(trustcard.OpenKeyRing(filepath.Join(r.Dir, ".trustmesh", r.ID)))
	old := ring.Current().ID()
	command := r.Command("keys", "rotate", r.ID)
	return wound{felt: func() bool { return ring.Reload() == nil && ring.Current().ID() != old }, heal: func() { command.Output() }}
}

// skew steps a clock, and is felt when a card bears the wrong time.
func (s *soak) skew(r *rig.Replica, typ trustcard.Type, by time.Duration) wound {
	var felt atomic.Bool
	conn, owner := s.probe.member.Conn(), brokertest.Member(typ, r.ID).Component
	stop, err := conn.Subscribe(s.t.Context(), broker.Subscription{Filter: namespace.Cards(), Handler: func(m broker.Message) {
		card, err := trustcard.ParseCard(namespace, m)
		if err == nil && card.Component == owner && (time.Until(card.IssuedAt)-by).Abs() < by.Abs()/2 {
			felt.Store(true)
		}
	}})
	file := filepath.Join(r.Dir, "clock")
	if err == nil {
		err = os.WriteFile(file, []byte(by.String()), 0o600)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return wound{
		felt: func() bool {
			s.probe.member.Registry().Sync(s.t.Context(), owner)
			return felt.Load()
		},
		heal: func() {
			stop()
			if err := os.WriteFile(file, []byte("0s"), 0o600); err != nil {
				s.t.Fatal(err)
			}
		},
	}
}
