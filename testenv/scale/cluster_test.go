package scale_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
)

const (
	revocations = 1000
	// settling lets the answers to the last sync requests count with their step.
	settling = 3 * time.Second
	idling   = time.Minute
)

var (
	sizes      = flag.String("scale.agents", "100 1000", "the numbers of agents to run")
	untoldFlag = flag.Bool("scale.untold", false, "give agents neither the mesh's size nor its IAM service")
)

// BenchmarkCluster takes a mesh through its life once, and prints what each step cost.
func BenchmarkCluster(b *testing.B) {
	for size := range strings.FieldsSeq(*sizes) {
		agents, err := strconv.Atoi(size)
		if err != nil || agents < 3 {
			b.Fatalf("-scale.agents has %q: give numbers of at least 3, with spaces between them", size)
		}
		b.Run(size, func(b *testing.B) {
			for b.Loop() {
				newCluster(b, agents, *untoldFlag).live()
			}
		})
	}
}

type cluster struct {
	*rig.Rig
	b       *testing.B
	agents  int
	hosts   []host
	clients []client // one for each gateway
	last    reading
}

func newCluster(b *testing.B, agents int, untold bool) *cluster {
	c := &cluster{b: b, agents: agents}
	c.Rig = rig.Start(b, rig.Config{Components: agentEntries(agents)})
	for _, gateway := range c.Gateways {
		c.clients = append(c.clients, newClient(b, gateway.URL, c.APIKey))
	}
	for _, server := range c.Servers {
		c.hosts = append(c.hosts, startHost(b, c.Rig, server, untold))
	}
	c.each(revocations, func(n int) error {
		return c.clients[n%2].revoke(b.Context(), "task", fmt.Sprint("task-", n))
	})
	fmt.Printf("\n## %d agents, untold: %v\n", agents, untold)
	return c
}

func (c *cluster) must(err error) {
	c.b.Helper()
	if err != nil {
		c.b.Fatal(err)
	}
}

func (c *cluster) each(count int, do func(n int) error) {
	var group errgroup.Group
	group.SetLimit(callsAtOnce)
	for n := range count {
		group.Go(func() error { return do(n) })
	}
	c.must(group.Wait())
}

func (c *cluster) live() {
	time.Sleep(settling)
	c.last = c.read()
	c.step("All start at once", settling, func() {
		c.each(len(c.hosts), func(h int) error {
			var ids []string
			for n := h; n < c.agents; n += len(c.hosts) {
				ids = append(ids, agentID(n))
			}
			return c.hosts[h].order("/start", ids, nil)
		})
	})
	c.step("An idle minute", 0, func() { time.Sleep(idling) })
	c.printMemory()
	c.step("One more replica starts", settling, func() { c.must(c.hosts[0].order("/start", []string{agentID(2)}, nil)) })
	c.step("Each answers a first task", 0, c.askAll)
	c.step("The ACLs are compiled", 0, func() { c.Command("acl", "compile", "--format", "nats", "--out", "broker").Output() })
	config, err := os.Stat(filepath.Join(c.Dir, "broker", "nats.conf"))
	c.must(err)
	fmt.Printf("nats.conf has %d kB.\n", config.Size()/1000)
	c.step("The servers reload them", 0, func() {
		for _, s := range c.Servers {
			s.Signal(syscall.SIGHUP)
		}
		for _, s := range c.Servers {
			s.AwaitLog("Reloaded server configuration")
		}
	})
	c.step("All three servers restart, until all are connected", settling, c.restartBroker)
	c.step("Each answers a task again", 0, c.askAll)
}

// askAll has each agent answer once, through either gateway in turn.
func (c *cluster) askAll() {
	var failed atomic.Int64
	c.each(c.agents, func(n int) error {
		if err := c.clients[n%2].ask(c.b.Context(), agentID(n)); err != nil && failed.Add(1) == 1 {
			c.b.Error(err)
		}
		return nil
	})
	if failed.Load() > 0 {
		c.b.Errorf("%d tasks failed", failed.Load())
	}
}

func (c *cluster) restartBroker() {
	for _, s := range c.Servers {
		s.Kill()
	}
	for _, s := range c.Servers {
		s.Restart()
	}
	c.last.agents, c.last.core, c.last.processor["NATS servers"] = flow{}, flow{}, 0
	c.AwaitCluster()
	c.Until("all are connected", func() bool {
		connected := 0
		for _, s := range c.Servers {
			var page struct {
				Connections int `json:"connections"`
			}
			c.must(s.Get("/varz", &page))
			connected += page.Connections
		}
		return connected == c.agents+1+len(c.All)
	})
}

// reading is the counters at one moment.
type reading struct {
	byKind       traffic // as the agents count
	agents, core flow    // as the servers count
	processor    map[string]time.Duration
}

type role struct {
	name      string
	processes []*proctest.Process
}

func (c *cluster) roles() []role {
	roles := []role{{name: "Agents' processes"}, {name: "Gateways"}, {name: "IAM replicas"}, {name: "NATS servers"}}
	for i := range c.Servers {
		roles[0].processes, roles[3].processes = append(roles[0].processes, c.hosts[i].Process), append(roles[3].processes, c.Servers[i].Process)
	}
	for i := range c.Gateways {
		roles[1].processes, roles[2].processes = append(roles[1].processes, c.Gateways[i].Process), append(roles[2].processes, c.IAMs[i].Process)
	}
	return roles
}

func (c *cluster) read() reading {
	r := reading{byKind: traffic{}, processor: map[string]time.Duration{}}
	for _, role := range c.roles() {
		for _, p := range role.processes {
			processor, _ := usage(c.b, p.PID())
			r.processor[role.name] += processor
		}
	}
	for _, h := range c.hosts {
		var counted traffic
		c.must(h.order("/traffic", nil, &counted))
		for k, f := range counted {
			r.byKind[k] = r.byKind[k].plus(f)
		}
	}
	for _, s := range c.Servers {
		var page struct {
			Connections []struct {
				flow
				User string `json:"authorized_user"`
			} `json:"connections"`
		}
		c.must(s.Get(fmt.Sprint("/connz?auth=true&limit=", 2*c.agents), &page))
		for _, conn := range page.Connections {
			if strings.HasPrefix(conn.User, "agent-") {
				r.agents = r.agents.plus(conn.flow)
			} else {
				r.core = r.core.plus(conn.flow)
			}
		}
	}
	return r
}

func (c *cluster) step(name string, settle time.Duration, do func()) {
	began := time.Now()
	do()
	took := time.Since(began)
	time.Sleep(settle)
	now := c.read()
	fmt.Printf("\n### %s: %.2f s, at a load average of %s\n", name, took.Seconds(), loadAverage(c.b))
	row := func(name string, f flow) {
		if f != (flow{}) {
			fmt.Printf("%-36s in %8d msgs %8d kB   out %8d msgs %8d kB\n", name, f.In, f.InBytes/1000, f.Out, f.OutBytes/1000)
		}
	}
	for _, k := range kinds {
		row("  "+string(k), now.byKind[k].minus(c.last.byKind[k]))
	}
	row("Agents, by the servers' count", now.agents.minus(c.last.agents))
	row("Gateways and IAM, likewise", now.core.minus(c.last.core))
	fmt.Print("Processor time:")
	for _, role := range c.roles() {
		fmt.Printf("  %s %.2f s", role.name, (now.processor[role.name] - c.last.processor[role.name]).Seconds())
	}
	fmt.Println()
	c.last = now
}

func (c *cluster) printMemory() {
	fmt.Println("\n### Memory")
	for _, role := range c.roles() {
		fmt.Printf("%s, resident MiB:", role.name)
		for _, p := range role.processes {
			_, resident := usage(c.b, p.PID())
			fmt.Printf(" %d", resident>>20)
		}
		fmt.Println()
	}
	var live, subscriptions int64
	for i, h := range c.hosts {
		var bytes int64
		var page struct {
			Subscriptions int64 `json:"num_subscriptions"`
		}
		c.must(h.order("/live-bytes", nil, &bytes))
		c.must(c.Servers[i].Get("/subsz", &page))
		live, subscriptions = live+bytes, max(subscriptions, page.Subscriptions)
	}
	fmt.Printf("Live heap and stacks: %d KiB an agent. A server knows up to %d subscriptions.\n", live/int64(c.agents)>>10, subscriptions)
}
