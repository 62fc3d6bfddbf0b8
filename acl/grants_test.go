package acl_test

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

const root = brokertest.Namespace + "/a2a/v1/"

var namespace = brokertest.Must(trustcard.ParseNamespace(brokertest.Namespace))

func members() []acl.Member {
	return []acl.Member{
		brokertest.Member(trustcard.Gateway, "gw.eu"),
		brokertest.Member(trustcard.IAM, "iam"),
		brokertest.Member(trustcard.Agent, "planner", "billing"),
		brokertest.Member(trustcard.Agent, "billing"),
		brokertest.Member(trustcard.Agent, "router", acl.AllAgents),
	}
}

func grants(members []acl.Member) []acl.Grant {
	return brokertest.Must(acl.Mesh{Namespace: namespace, Members: members}.Grants())
}

func ExampleMesh_Grants() {
	ns, _ := trustcard.ParseNamespace("acme")
	web, _ := trustcard.NewComponent(trustcard.Gateway, "web")
	grants, err := acl.Mesh{Namespace: ns, Members: []acl.Member{{Component: web}}}.Grants()
	if err != nil {
		panic(err)
	}
	for _, filter := range grants[0].Publish {
		fmt.Println(filter)
	}
	// Output:
	// acme/a2a/v1/agent/request/*
	// acme/a2a/v1/agent/request/*/*
	// acme/a2a/v1/sync/*/*
	// acme/a2a/v1/trust/gateway/web
}

func TestGrantsAreExactlyTheTable(t *testing.T) {
	replies := func(typ, id string) string { return fmt.Sprintf(" %s/response/%s/* %[1]s/status/%[2]s/* ", typ, id) }
	requests := func(id string) string { return fmt.Sprintf(" agent/request/%s agent/request/%[1]s/* ", id) }
	const discovery = " discovery/agentcards "
	agentPublishes := discovery + replies("gateway", "*") + replies("agent", "router")
	agentReads := func(id string) string { return discovery + requests(id) + replies("agent", id) }
	table := map[string]struct{ publish, subscribe string }{
		"gw.eu":   {requests("*") + "service/request/iam/gw.eu", discovery + replies("gateway", "gw.eu") + "service/response/gw.eu/*/> refusals/*/*"},
		"iam":     {"service/response/*/iam/> revocations/iam", "service/request/iam/*"},
		"planner": {agentPublishes + requests("billing"), agentReads("planner")},
		"billing": {agentPublishes + replies("agent", "planner"), agentReads("billing")},
		"router":  {agentPublishes + requests("*"), agentReads("router")},
	}
	table["hub"] = struct{ publish, subscribe string }{"service/response/*/hub/>", "service/request/hub/*"}
	table["tools"] = struct{ publish, subscribe string }{"service/request/hub/tools", "service/response/tools/*/>"}
	table["analyst"] = struct{ publish, subscribe string }{agentPublishes + "service/request/hub/analyst", agentReads("analyst") + "service/response/analyst/*/>"}
	all := grants(append(members(),
		brokertest.Member(trustcard.Hub, "hub"), brokertest.Member(trustcard.Node, "tools", "hub"), brokertest.Member(trustcard.Agent, "analyst", "hub")))
	if len(all) != len(table) {
		t.Fatalf("got %d grants", len(all))
	}
	for _, g := range all {
		compare := func(action string, got []broker.Filter, text string) {
			var want []broker.Filter
			for _, rest := range slices.Sorted(strings.FieldsSeq(text)) {
				want = append(want, brokertest.Must(broker.ParseFilter(root+rest)))
			}
			if !slices.Equal(got, want) {
				t.Errorf("%s may %s\n got %v\nwant %v", g.Component, action, got, want)
			}
		}
		row := table[g.Component.ID()]
		if typ := g.Component.Type(); typ == trustcard.Agent || typ == trustcard.Hub {
			row.publish += " refusals/" + g.Component.String()
		}
		compare("publish", g.Publish, fmt.Sprintf("trust/%s sync/*/* %s", g.Component, row.publish))
		compare("subscribe", g.Subscribe, fmt.Sprintf("trust/*/* revocations/* sync/%s sync/%s/_all %s", g.Component, g.Component.Type(), row.subscribe))
	}
}

func TestAddingAGatewayChangesNoOtherGrant(t *testing.T) {
	before, after := grants(members()), grants(append(members(), brokertest.Member(trustcard.Gateway, "zz")))
	if len(after) != len(before)+1 || !reflect.DeepEqual(before, after[:len(before)]) {
		t.Errorf("before %v\nafter %v", before, after)
	}
}

func TestBadMeshes(t *testing.T) {
	for reason, extra := range map[string]acl.Member{
		"would share a broker login":       brokertest.Member(trustcard.Gateway, "billing"),
		"only an agent or a node may":      brokertest.Member(trustcard.Gateway, "x", "billing"),
		`calls "nobody", which is no`:      brokertest.Member(trustcard.Agent, "x", "nobody"),
		`calls "gw.eu", which is no agent`: brokertest.Member(trustcard.Agent, "x", "gw.eu"),
		`calls "billing", which is no hub`: brokertest.Member(trustcard.Node, "x", "billing"),
		"no grants for the type robot":     brokertest.Member("robot", "x"),
		"the limit is 250":                 brokertest.Member(trustcard.Type(strings.Repeat("t", 64)), strings.Repeat("x", 64)),
		"a component are needed":           {},
	} {
		if _, err := (acl.Mesh{Namespace: namespace, Members: append(members(), extra)}).Grants(); !strings.Contains(fmt.Sprint(err), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}
