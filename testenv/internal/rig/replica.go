package rig

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

// Spec says how to run one replica of a component.
type Spec struct {
	ID string
	// Server is the index of the server that it first connects to.
	Server int
	// Env is added to its environment.
	Env []string
}

// Replica is one process, with a folder of its own as if on a machine of its own.
type Replica struct {
	*proctest.Process
	ID string
	// Name is the id and a count, such as web-1.
	Name string
	// Dir holds its mesh file and its state folder.
	Dir string
	// URL is where a gateway serves, and MonitorURL where any replica has /readyz and /metrics.
	URL, MonitorURL string
	// BrokerLinks, one for each server, and DatabaseLink exist with [Config.Links].
	BrokerLinks  []*Link
	DatabaseLink *Link

	rig *Rig
	env []string
}

// Run starts replicas all at once, and returns when they are ready.
func (r *Rig) Run(specs ...Spec) []*Replica {
	r.tb.Helper()
	var started []*Replica
	for _, spec := range specs {
		started = append(started, r.start(spec))
	}
	for _, replica := range started {
		replica.AwaitReady()
		for _, link := range replica.BrokerLinks {
			link.Accept()
		}
	}
	return started
}

// Replicas returns those of one component, in the order in which they were run.
func (r *Rig) Replicas(id string) []*Replica {
	return slices.DeleteFunc(slices.Clone(r.All), func(replica *Replica) bool { return replica.ID != id })
}

func (r *Rig) start(spec Spec) *Replica {
	listen, monitor := proctest.FreeAddress(r.tb), proctest.FreeAddress(r.tb)
	p := &Replica{
		ID: spec.ID, Name: fmt.Sprint(spec.ID, "-", len(r.Replicas(spec.ID))), Dir: r.tb.TempDir(),
		URL: "http://" + listen, MonitorURL: "http://" + monitor, rig: r,
	}
	r.writeFiles(p.Dir)
	// Without links it is told of one server, and learns of the others from that.
	brokers, database := []string{r.Servers[spec.Server].URL()}, r.databaseAddress
	if r.cfg.Links {
		brokers = nil
		for i, s := range r.Servers {
			link := newLink(r.tb, s.Address)
			link.refusing.Store(i != spec.Server)
			p.BrokerLinks, s.Clients, brokers = append(p.BrokerLinks, link), append(s.Clients, link), append(brokers, "nats://"+link.address)
		}
		p.DatabaseLink = newLink(r.tb, database)
		database = p.DatabaseLink.address
	}
	at := func(location url.URL) string {
		location.Host = database
		return location.String()
	}
	p.env = append([]string{
		"RIG_REPLICA=" + p.Name, "RIG_BROKER=" + strings.Join(brokers, ","), "RIG_LISTEN=" + listen,
		"RIG_TASKS=" + at(r.tasks), "RIG_USERS=" + at(r.users),
		"TRUSTMESH_BROKER_PASSWORD=" + r.Password(spec.ID), "TRUSTMESH_MONITOR_LISTEN=" + monitor, "TRUSTMESH_ADMIN_API_KEY=" + r.APIKey,
	}, spec.Env...)
	p.Restart()
	r.All = append(r.All, p)
	return p
}

// Restart starts a replica that has been killed, with the same folder and
// addresses, and returns at once.
func (p *Replica) Restart() {
	r := p.rig
	p.Process = proctest.Start(r.tb, proctest.Command{Path: cmp.Or(r.cfg.Program, r.trustmesh), Args: []string{"run", p.ID}, Dir: p.Dir, Env: p.env})
}

// AwaitReady waits until the replica has said that it can take tasks.
func (p *Replica) AwaitReady() {
	p.rig.tb.Helper()
	p.Line("ready")
}

// Command starts the trustmesh binary where the replica runs, with its environment.
func (p *Replica) Command(args ...string) *proctest.Process {
	return proctest.Start(p.rig.tb, proctest.Command{Path: p.rig.trustmesh, Args: args, Dir: p.Dir, Env: p.env})
}
