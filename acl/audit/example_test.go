package audit_test

import (
	"fmt"
	"log"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/broker"
)

func Example() {
	config, err := audit.ReadMosquitto("testdata/example.acl")
	if err != nil {
		log.Fatal(err)
	}
	card, err := broker.ParseTopic("acme/a2a/v1/trust/gateway/web")
	if err != nil {
		log.Fatal(err)
	}
	for _, access := range config.WhoCan(card).Publish {
		fmt.Println(access.Login, "by", access.Rule)
	}
	// Output:
	// planner by testdata/example.acl:5: topic write acme/#
	// web by testdata/example.acl:2: topic write acme/a2a/v1/trust/gateway/web
}
