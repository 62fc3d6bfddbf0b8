// Command delegate is an agent that asks another agent a question as the same
// user. It is the agent greeter of the starter mesh file; examples/README.md
// says how to run it.
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/broker/nats"
)

// greet runs only for a verified user who may use this agent.
func greet(ctx context.Context, task *agent.Task) error {
	seen, err := task.Delegate(ctx, "whoami", a2a.Text("Who is this?"))
	if err != nil {
		return err
	}
	return task.Reply("Hello, " + task.User().Name() + ". The next agent saw: " + seen.Text())
}

func main() {
	url := flag.String("broker", "nats://127.0.0.1:4222", "the broker's URL")
	namespace := flag.String("namespace", "acme/dev", "the mesh's namespace")
	flag.Parse()
	if err := run(*url, *namespace); err != nil {
		log.Fatal(err)
	}
}

func run(url, namespace string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	conn, err := nats.Dial(ctx, nats.Config{URL: url, User: "greeter", Password: os.Getenv("TRUSTMESH_BROKER_PASSWORD")})
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	mesh, err := agent.Connect(ctx, conn, agent.Config{Namespace: namespace, ID: "greeter"})
	if err != nil {
		return err
	}
	return mesh.Serve(ctx, greet)
}
