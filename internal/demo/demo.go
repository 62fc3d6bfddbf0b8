// Package demo runs a throwaway mesh, shows a user's identity crossing it to a
// tool on a node, and then lets a compromised agent really try eight forgeries.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	anyBrokerPort = "embedded://127.0.0.1:0"
	stepTimeout   = 20 * time.Second
)

const meshFile = `version: 1
namespace: acme/demo
broker:
  url: ` + anyBrokerPort + `
components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"}
  - {type: iam, id: iam}
  - {type: agent, id: planner, builtin: relay, calls: [whoami]}
  - {type: agent, id: whoami, external: true, calls: [hub], description: Answers with the user that it verified.}
  - {type: agent, id: echo, builtin: echo}
  - {type: agent, id: payments, external: true}
  - {type: agent, id: rogue, external: true, calls: [payments]}
  - {type: hub, id: hub}
  - {type: node, id: tools, groups: [demo-nodes], config_file: node.yaml}
`

// Options say how to run the demo.
type Options struct {
	Out    io.Writer
	Keep   bool
	Logger *zap.Logger
}

type demo struct {
	Options
	mesh     *launch.Mesh
	apiKey   string
	payments *payments
	watch    *logWatch
	tools    *toolServer
}

// Run fails if a task does, or if a forgery or a forbidden tool is not refused.
func Run(ctx context.Context, options Options) error { return run(ctx, options, meshFile, policyFile) }

func run(ctx context.Context, options Options, meshText, policyText string) error {
	dir, err := os.MkdirTemp("", "trustmesh-demo-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	d := &demo{Options: options, payments: newPayments(), watch: newLogWatch()}
	if d.tools, err = startToolServer(ctx); err != nil {
		return err
	}
	defer d.tools.close()
	client, err := bridge.NewClient(bridge.Config{Logger: d.Logger})
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	for name, text := range map[string]string{"policies.yaml": policyText, "node.yaml": fmt.Sprintf(nodeFile, d.tools.address)} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	if err := d.start(ctx, filepath.Join(dir, "trustmesh.yaml"), meshText, subAgent(client)); err != nil {
		return err
	}
	defer d.mesh.Stop()
	d.say("A mesh is running: a NATS broker with ACLs on, and a login for each of its %d components.\n", len(d.mesh.File.Components))
	user, err := d.showIdentity(ctx)
	if err != nil {
		return err
	}
	if err := errors.Join(d.showTools(ctx, user), d.showForgeries(ctx)); err != nil {
		return err
	}
	if d.Keep {
		d.keep(ctx)
	}
	return nil
}

func (d *demo) start(ctx context.Context, path, text string, whoami agent.Handler) error {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return err
	}
	file, err := meshfile.Load(path, "")
	if err != nil {
		return err
	}
	if d.apiKey, err = launch.AdminKey(file); err != nil {
		return err
	}
	d.mesh, err = launch.Up(ctx, file, launch.Options{
		Logger: d.watch.beside(cmp.Or(d.Logger, zap.NewNop())), Handlers: map[string]agent.Handler{"payments": d.payments.handle, "whoami": whoami},
	})
	if err != nil {
		return err
	}
	// With the real port in the file, other commands can reach a kept mesh.
	if err = os.WriteFile(path, []byte(strings.Replace(text, anyBrokerPort, "embedded://"+d.mesh.File.Broker.Address, 1)), 0o600); err != nil {
		d.mesh.Stop()
	}
	return err
}

func (d *demo) say(format string, args ...any) { _, _ = fmt.Fprintf(d.Out, format+"\n", args...) }

func (d *demo) client(agentID string) a2ahttp.Client {
	return a2ahttp.ForGateway(d.mesh.GatewayURLs()[0], agentID, d.apiKey)
}

// send has the user send a task through the gateway, and returns its answer.
func (d *demo) send(ctx context.Context, agentID, text string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	task, err := d.client(agentID).Task(ctx, a2ahttp.NewSend(a2a.SendMessage, text), nil)
	if err != nil {
		return "", err
	}
	if task.Status.State != a2a.StateCompleted {
		return "", fmt.Errorf("the task is %s: %s", task.Status.State, task.Text())
	}
	return task.Text(), nil
}

func (d *demo) showIdentity(ctx context.Context) (user string, _ error) {
	d.say("A user sends a task: gateway web → agent planner → agent whoami. The last one verified:\n")
	answer, err := d.send(ctx, "planner", "Who am I?")
	if err != nil {
		return "", err
	}
	var who builtin.Identity
	if err := strictjson.Unmarshal([]byte(answer), &who); err != nil {
		return "", fmt.Errorf("the answer of whoami: %w", err)
	}
	d.say("  user    %s (%s)\n  scopes  %s\n  signed  by gateway %s\n  chain   %s\n",
		who.Subject, who.Name, strings.Join(who.Scopes, " "), who.Issuer, strings.Join(append(who.Chain, "whoami"), " → "))
	return who.Subject, nil
}

func (d *demo) showForgeries(ctx context.Context) error {
	r, err := d.compromise(ctx)
	if err != nil {
		return fmt.Errorf("set up the rogue agent: %w", err)
	}
	defer r.close()
	d.say("Now agent rogue is compromised. It has its own login and key, and a running task's token. It tries to:\n")
	through := 0
	for i, attack := range attacks {
		step, cancel := context.WithTimeout(ctx, stepTimeout)
		v, err := attack.try(r, step)
		cancel()
		switch d.say("  %d. %s", i+1, attack.name); {
		case err != nil:
			return fmt.Errorf("the attempt to %s came to no verdict: %w", attack.name, err)
		case v.refusedBy == "":
			through++
			d.say("     GOT THROUGH: %s", v.why)
		default:
			d.say("     refused by %s: %s", v.refusedBy, v.why)
		}
	}
	if through > 0 {
		return fmt.Errorf("%d of %d forgeries were not refused", through, len(attacks))
	}
	d.say("\nAll %d forgeries were refused.", len(attacks))
	return nil
}

func (d *demo) keep(ctx context.Context) {
	d.say(`
The mesh keeps running until you press Ctrl-C. This link opens its console as the admin:

  %s/#key=%s

Try:

  export TRUSTMESH_API_KEY=$(cat %s)
  trustmesh send --gateway %s --agent planner "who am I?"
  trustmesh cards --config %s`, d.mesh.GatewayURLs()[0], url.QueryEscape(d.apiKey),
		printable.ShellWord(d.mesh.File.AdminKeyPath()), d.mesh.GatewayURLs()[0], printable.ShellWord(d.mesh.File.Path))
	<-ctx.Done()
}
