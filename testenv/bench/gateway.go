package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

// meshFile lifts the two limits that would turn one user's clients away.
const meshFile = `version: 1
namespace: acme/bench
broker: {url: "embedded://127.0.0.1:0"}
agent: {max_concurrent: 1000}
gateway: {requests_per_minute: 10000000}
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: greeter, external: true}
`

// gatewayLoad sends tasks through what `trustmesh up` runs, SQLite files included.
func gatewayLoad(s *stage, out *table) error {
	client, err := startMesh(s)
	if err != nil {
		return err
	}
	out.row("Clients", "Tasks a second", "p50", "p99", "Tasks")
	for _, clients := range s.clients {
		if _, _, err := load(s, client, clients, 0); err != nil { // Each connection is opened here.
			return err
		}
		latencies, took, err := load(s, client, clients, s.budget)
		if err != nil {
			return err
		}
		out.row(fmt.Sprint(clients), fmt.Sprintf("%.0f", float64(len(latencies))/took.Seconds()),
			brief(percentile(latencies, 50)), brief(percentile(latencies, 99)), fmt.Sprint(len(latencies)))
	}
	return nil
}

// load has each client send one task after another: at least one, and more until
// the budget is spent. A task that fails ends the run.
func load(s *stage, client a2ahttp.Client, clients int, budget time.Duration) ([]time.Duration, time.Duration, error) {
	group, ctx := errgroup.WithContext(s.ctx)
	latencies, began := make([][]time.Duration, clients), time.Now()
	for i := range clients {
		group.Go(func() error {
			for len(latencies[i]) == 0 || time.Since(began) < budget {
				sent := time.Now()
				task, err := client.Task(ctx, a2ahttp.NewSend(a2a.SendMessage, question), nil)
				if err == nil {
					err = wantAnswer(task)
				}
				if err != nil {
					return fmt.Errorf("with %d clients: %w", clients, err)
				}
				latencies[i] = append(latencies[i], time.Since(sent))
			}
			return nil
		})
	}
	err := group.Wait()
	return slices.Concat(latencies...), time.Since(began), err
}

func startMesh(s *stage) (client a2ahttp.Client, err error) {
	dir, err := s.tempDir()
	if err != nil {
		return client, err
	}
	path := filepath.Join(dir, "trustmesh.yaml")
	if err := os.WriteFile(path, []byte(meshFile), 0o600); err != nil {
		return client, err
	}
	file, err := meshfile.Load(path, "")
	if err != nil {
		return client, err
	}
	key, err := launch.AdminKey(file)
	if err != nil {
		return client, err
	}
	id := agentLogin.Component.ID()
	mesh, err := launch.Up(s.ctx, file, launch.Options{Handlers: map[string]agent.Handler{id: reply}})
	if err != nil {
		return client, err
	}
	s.onClose(mesh.Stop)
	client = a2ahttp.ForGateway(mesh.GatewayURLs()[0], id, key)
	client.HTTP = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: slices.Max(s.clients)}, Timeout: patience}
	s.onClose(client.HTTP.CloseIdleConnections)
	return client, nil
}
