package trustcard_test

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

var (
	ns  = brokertest.Must(trustcard.ParseNamespace(brokertest.Namespace))
	web = brokertest.Must(trustcard.NewComponent(trustcard.Gateway, "web"))
)

func wantError(t *testing.T, err error, reason string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), reason) {
		t.Errorf("got the error %v, want %q", err, reason)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func ExampleNamespace_Card() {
	ns, _ := trustcard.ParseNamespace("acme/prod")
	gateway, _ := trustcard.NewComponent(trustcard.Gateway, "gw.eu")
	fmt.Println(ns.Card(gateway))
	// Output: acme/prod/a2a/v1/trust/gateway/gw.eu
}

func TestBadNames(t *testing.T) {
	const invalid = "is not valid"
	for _, name := range []string{"*", ">", "a/b", "+", "#", "a b", "_all", ".a", "-a", "a\n", "é", "$SYS", strings.Repeat("a", 129)} {
		wantError(t, errorOf(trustcard.NewComponent(trustcard.Agent, name)), "component id")
		wantError(t, errorOf(trustcard.NewComponent(trustcard.Type(name), "a")), "component type")
		wantError(t, errorOf(trustcard.ParseTaskID(name)), invalid)
		wantError(t, errorOf(trustcard.ParseInstance(name)), invalid)
	}
	for _, name := range []string{"", "/a", "a/", "a//b", "a/*", "a/>", "+", "#", "a b", strings.Repeat("a", 65)} {
		wantError(t, errorOf(trustcard.ParseNamespace(name)), invalid)
	}
	wantError(t, errorOf(trustcard.NewComponent(trustcard.Agent, "")), invalid)
	wantError(t, errorOf(trustcard.NewComponent(trustcard.Agent, strings.Repeat("a", 65))), "1 to 64")
	wantError(t, errorOf(trustcard.ParseTaskID("")), invalid)
	wantError(t, errorOf(trustcard.ParseNamespace(strings.Repeat("abcdefghi/", 23)+"a")), "leaves no room")
	wantError(t, trustcard.Namespace{}.Fits(web), "are needed")
}

func TestFitsIsTheTopicLimit(t *testing.T) {
	task := brokertest.Must(trustcard.ParseTaskID(strings.Repeat("t", 128)))
	long := brokertest.Must(trustcard.ParseNamespace(strings.Repeat("n", 64)))
	for length := 1; length <= 64; length++ {
		c := brokertest.Must(trustcard.NewComponent(trustcard.Gateway, strings.Repeat("g", length)))
		size := len(long.String()+"/a2a/v1/gateway/response/"+c.ID()+"/") + 128
		if size > 250 {
			wantError(t, long.Fits(c), fmt.Sprintf("take %d characters off", size-250))
		} else if err := long.Fits(c); err != nil {
			t.Error(err)
		}
		if long.Response(c, task).IsZero() != (size > 250) {
			t.Errorf("a topic of %d bytes came out as %q", size, long.Response(c, task))
		}
	}
}

func TestTopicScheme(t *testing.T) {
	agent, iam := brokertest.Member(trustcard.Agent, "a").Component, brokertest.Member(trustcard.IAM, "iam").Component
	task, instance := brokertest.Must(trustcard.ParseTaskID("t")), brokertest.Must(trustcard.ParseInstance("i"))
	for want, got := range map[string]broker.Topic{
		"sync/gateway/web":           ns.Sync(web),
		"sync/gateway/_all":          ns.SyncAll(trustcard.Gateway),
		"refusals/iam/iam":           ns.Refusals(iam),
		"revocations/iam":            ns.Revocations(iam),
		"agent/request/a":            ns.Request(agent, trustcard.Instance{}),
		"agent/request/a/i":          ns.Request(agent, instance),
		"gateway/response/web/t":     ns.Response(web, task),
		"agent/status/a/t":           ns.Status(agent, task),
		"discovery/agentcards":       ns.Discovery(),
		"service/request/iam/web":    ns.ServiceRequest(iam, web),
		"service/response/web/iam/i": ns.ServiceResponse(web, iam, instance),
	} {
		if got.String() != "acme/test/a2a/v1/"+want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestParseReply(t *testing.T) {
	name := rapid.StringMatching(`[A-Za-z0-9][\w.-]{0,63}`)
	rapid.Check(t, func(t *rapid.T) {
		typ := rapid.SampledFrom([]trustcard.Type{trustcard.Gateway, trustcard.Agent}).Draw(t, "type")
		want := trustcard.ReplyTopic{
			Caller: brokertest.Member(typ, name.Draw(t, "id")).Component,
			Task:   brokertest.Must(trustcard.ParseTaskID(name.Draw(t, "task"))), Final: rapid.Bool().Draw(t, "final"),
		}
		topic := ns.Status(want.Caller, want.Task)
		if want.Final {
			topic = ns.Response(want.Caller, want.Task)
		}
		if got, ok := ns.ParseReply(topic); !ok || got != want {
			t.Fatalf("%s: got %v, %v", topic, got, ok)
		}
	})
	for _, text := range []string{
		"acme/other/a2a/v1/gateway/response/web/t", "acme/test/a2a/v1/trust/gateway/web", "acme/test/a2a/v1/agent/request/a/i",
		"acme/test/a2a/v1/service/response/web/iam", "acme/test/a2a/v1/agent/status/a/t/u", "acme/test/a2a/v1/agent/status/a/_t",
	} {
		if got, ok := ns.ParseReply(brokertest.Must(broker.ParseTopic(text))); ok {
			t.Errorf("%s passed as %v", text, got)
		}
	}
}
