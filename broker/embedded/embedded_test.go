package embedded_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/nats-io/nkeys"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

const head = "host: 127.0.0.1\nport: -1\n"

func login(name, subject string) string {
	return fmt.Sprintf(`{user: %q, password: secret, permissions: {publish: [%q], subscribe: [%[2]q]}}`, name, subject)
}

func config(logins ...string) string {
	return head + "authorization {users: [" + strings.Join(logins, ",") + "]}\n"
}

func ExampleStart() {
	b, err := embedded.Start(context.Background(), `
		host: 127.0.0.1
		port: -1
		authorization {users: [{user: ada, password: secret, permissions: {publish: [news], subscribe: [news]}}]}
	`, nil)
	if err != nil {
		panic(err)
	}
	defer b.Close()
	host, _, _ := net.SplitHostPort(b.Addr().String())
	fmt.Println("listening on", host)
	// Output: listening on 127.0.0.1
}

func TestRefusesOpenConfigurations(t *testing.T) {
	t.Parallel()
	nkey := brokertest.Must(brokertest.Must(nkeys.CreateUser()).PublicKey())
	with := func(permissions string) string {
		return config(login("a", "t"), "{user: b, password: secret, permissions: {"+permissions+"}}")
	}
	closed := config(login("a", "t"))
	for name, c := range map[string]struct{ config, reason string }{
		"no logins":         {head, "must log in"},
		"a token":           {head + "authorization {token: secret}", "must log in"},
		"no_auth_user":      {closed + "no_auth_user: a", "must log in"},
		"open websocket":    {closed + "websocket {host: 127.0.0.1, port: -1, no_tls: true, no_auth_user: a}", "must log in"},
		"leaf nodes":        {closed + "leafnodes {host: 127.0.0.1, port: -1}", "links to other servers"},
		"a cluster":         {closed + "cluster {host: 127.0.0.1, port: -1}", "links to other servers"},
		"no password":       {config("{user: b, permissions: {publish: [t], subscribe: [t]}}"), "needs a password"},
		"no permissions":    {config("{user: b, password: secret}"), `"b" needs permissions`},
		"a bare NKey":       {config("{nkey: " + nkey + "}"), "needs permissions"},
		"empty permissions": {with(""), `"b" needs permissions`},
		"only publish":      {with("publish: [t]"), "needs permissions"},
		"only subscribe":    {with("subscribe: [t]"), "needs permissions"},
		"an empty list":     {with("publish: {allow: []}, subscribe: [t]"), "needs permissions"},
		"only a deny list":  {with("publish: {deny: [x]}, subscribe: [t]"), "needs permissions"},
		"allow_responses":   {with("publish: [t], subscribe: [t], allow_responses: true"), "allow_responses"},
		"an unknown key":    {closed + "prot: 1", "unknown field"},
	} {
		b, err := embedded.Start(t.Context(), c.config, nil)
		if err == nil {
			b.Close()
		}
		if !strings.Contains(fmt.Sprint(err), c.reason) {
			t.Errorf("%s: got %v, want %q", name, err, c.reason)
		}
	}
}

func TestBusyPort(t *testing.T) {
	t.Parallel()
	first := brokertest.Must(embedded.Start(t.Context(), config(login("a", "t")), nil))
	defer first.Close()
	_, port, _ := net.SplitHostPort(first.Addr().String())
	_, err := embedded.Start(t.Context(), strings.Replace(config(login("a", "t")), "-1", port, 1), nil)
	if text := fmt.Sprint(err); !strings.Contains(text, port) || !strings.Contains(text, "stop what holds the port") {
		t.Fatalf("got %v", err)
	}
}

func TestReload(t *testing.T) {
	t.Parallel()
	b := brokertest.Must(embedded.Start(t.Context(), config(login("a", "t")), nil))
	t.Cleanup(b.Close)
	dial := func(user string) (broker.Conn, error) {
		conn, err := nats.Dial(t.Context(), nats.Config{URL: "nats://" + b.Addr().String(), User: user, Password: "secret"})
		if err == nil {
			t.Cleanup(func() { _ = conn.Close() })
		}
		return conn, err
	}
	shared, later := brokertest.Must(broker.ParseTopic("t")), brokertest.Must(broker.ParseTopic("later"))
	a := brokertest.Must(dial("a"))
	defer a.Watch(func(e broker.Event) { t.Errorf("the reload disturbed a login: %v", e) })()
	arrived := brokertest.Listen(t, a, shared.Filter())
	subscription := broker.Subscription{Filter: later.Filter(), Handler: func(broker.Message) {}}
	if _, err := a.Subscribe(t.Context(), subscription); !errors.As(err, new(*broker.DeniedError)) {
		t.Fatalf("before the grant: %v", err)
	}

	if err := b.Reload(head); !strings.Contains(fmt.Sprint(err), "must log in") {
		t.Fatalf("reloading an open configuration: %v", err)
	}
	if _, err := dial("b"); !strings.Contains(fmt.Sprint(err), "refused the login") {
		t.Fatalf("before the login exists: %v", err)
	}
	if err := b.Reload(config(login("a", "*"), login("b", "t"))); err != nil {
		t.Fatal(err)
	}
	if err := brokertest.Must(dial("b")).Publish(t.Context(), broker.Message{Topic: shared}); err != nil {
		t.Fatal(err)
	}
	brokertest.Next(t, arrived)
	if _, err := a.Subscribe(t.Context(), subscription); err != nil {
		t.Fatalf("after the grant: %v", err)
	}
}
