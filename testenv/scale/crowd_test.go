// Package scale_test runs large meshes. Its tests count messages, and its
// benchmark, which `make scale` runs, gives the figures of docs/scale.md.
package scale_test

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func TestMain(m *testing.M) {
	if address := os.Getenv(hostVariable); address != "" {
		fmt.Fprintln(os.Stderr, runHost(address))
		os.Exit(1)
	}
	goleak.VerifyTestMain(m)
}

func agentID(n int) string { return fmt.Sprintf("agent-%04d", n) }

func agentIDs(from, to int) (ids []string) {
	for n := from; n < to; n++ {
		ids = append(ids, agentID(n))
	}
	return ids
}

// agentEntries are for a mesh file. Every tenth agent delegates to the next.
func agentEntries(count int) (entries []string) {
	for n := range count {
		var calls string
		if n%10 == 0 && n+1 < count {
			calls = agentID(n + 1)
		}
		entries = append(entries, fmt.Sprintf("{type: agent, id: %s, external: true, calls: [%s]}", agentID(n), calls))
	}
	return entries
}

// crowd is agents that share a process. Each has its own login, connection, key
// and registry, and starts with nothing stored.
type crowd struct {
	meter
	file *meshfile.File
	// untold agents are given neither the mesh's size nor its IAM service.
	untold bool

	joining sync.Mutex
	conns   []broker.Conn
	agents  []*agent.Mesh
}

// loginsAtOnce keeps the servers within their time for a login, since they share
// the processors with every agent.
const loginsAtOnce = 8

// startTimeout has an agent that hangs say what it waits for.
const startTimeout = 3 * time.Minute

// start logs agents in, starts them all at once, and returns when all take tasks.
func (c *crowd) start(ctx context.Context, ids []string) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	entries, conns := make([]meshfile.Component, len(ids)), make([]broker.Conn, len(ids))
	var dialling, starting errgroup.Group
	dialling.SetLimit(loginsAtOnce)
	for i, id := range ids {
		dialling.Go(func() (err error) {
			if entries[i], err = c.file.Find(id); err == nil {
				conns[i], err = launch.Dial(ctx, c.file, entries[i], nil)
			}
			if err == nil {
				c.joining.Lock()
				defer c.joining.Unlock()
				c.conns = append(c.conns, conns[i])
			}
			return err
		})
	}
	if err := dialling.Wait(); err != nil {
		return err
	}
	for i := range ids {
		starting.Go(func() error { return c.startOne(ctx, entries[i], conns[i]) })
	}
	return starting.Wait()
}

func (c *crowd) startOne(ctx context.Context, entry meshfile.Component, conn broker.Conn) error {
	id := entry.ID
	cfg := agent.Config{Namespace: c.file.Namespace.String(), ID: id, Trust: c.file.Trust(entry)}
	if c.untold {
		cfg.Trust.IAM = ""
	} else {
		cfg.MeshSize = len(c.file.Components)
	}
	mesh, err := agent.Connect(ctx, meteredConn{conn, id, &c.meter}, cfg)
	if err != nil {
		return err
	}
	c.joining.Lock()
	c.agents = append(c.agents, mesh)
	c.joining.Unlock()
	handler := builtin.Echo
	if len(entry.Calls) > 0 {
		handler = builtin.Relay(entry.Calls[0])
	}
	return mesh.Start(context.WithoutCancel(ctx), handler)
}

func (c *crowd) stop() {
	for _, mesh := range c.agents {
		mesh.Close()
	}
	for _, conn := range c.conns {
		_ = conn.Close() // The test is over.
	}
}
