package probe_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/probe"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/trustcard"
)

func ExampleRun() {
	ctx := context.Background()
	server, err := embedded.Start(ctx, `host: 127.0.0.1, port: -1
		authorization {users: [{user: web, password: secret, permissions: {publish: ["acme.>"], subscribe: ["acme.>"]}}]}`, nil)
	if err != nil {
		panic(err)
	}
	defer server.Close()

	namespace, _ := trustcard.ParseNamespace("acme")
	web, _ := trustcard.NewComponent(trustcard.Gateway, "web")
	report, err := probe.Run(ctx, probe.Config{
		Mesh: acl.Mesh{Namespace: namespace, Members: []acl.Member{{Component: web}}},
		Dial: func(ctx context.Context, as trustcard.Component) (broker.Conn, error) {
			return nats.Dial(ctx, nats.Config{URL: "nats://" + server.Addr().String(), User: as.ID(), Password: "secret"})
		},
	})
	if err != nil {
		panic(err)
	}
	fmt.Println(report.Findings[0].Kind, report.Findings[0].Login)
	// Output: forge_card web
}
