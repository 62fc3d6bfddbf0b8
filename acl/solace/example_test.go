package solace_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/solace"
	"github.com/trustmesh/trustmesh/trustcard"
)

func Example() {
	namespace, _ := trustcard.ParseNamespace("acme")
	web, _ := trustcard.NewComponent(trustcard.Gateway, "web")
	vpn, err := solace.Compile(acl.Mesh{Namespace: namespace, Members: []acl.Member{{Component: web}}}, "default")
	if err != nil {
		log.Fatal(err)
	}
	for line := range strings.Lines(vpn.CLI()) {
		if strings.Contains(line, "/trust/") {
			fmt.Println(strings.TrimSpace(line))
		}
	}
	// Output:
	// publish-topic exceptions mqtt list "acme/a2a/v1/trust/gateway/web"
	// subscribe-topic exceptions mqtt list "acme/a2a/v1/trust/+/+"
}
