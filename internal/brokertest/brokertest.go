// Package brokertest gives the tests of single packages a real broker on
// loopback, with compiled ACLs and a login for each component. For a whole
// mesh, see package testenv.
package brokertest

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	// Namespace is the namespace of every such broker.
	Namespace = "acme/test"
	// Tap is a login that may do anything, to stand for the broker itself.
	Tap = "tap"

	patience = 30 * time.Second
)

// Config describes a broker.
type Config struct {
	Members []acl.Member
	// Edit, if set, changes each grant, to play a broker that is set up wrong.
	Edit            func(*acl.Grant)
	MaxMessageBytes int
}

// Broker is a running broker. It stops with the test.
type Broker struct {
	Namespace trustcard.Namespace
	URL       string
	Password  string // of every login

	server  *embedded.Broker
	grants  []acl.Grant
	options acl.NATSServer
}

// Must returns v, and panics on an error. It is for values that a test spells out.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Member returns a member of the mesh.
func Member(typ trustcard.Type, id string, calls ...string) acl.Member {
	return acl.Member{Component: Must(trustcard.NewComponent(typ, id)), Calls: calls}
}

// Start runs a broker on a free port.
func Start(tb testing.TB, cfg Config) *Broker {
	tb.Helper()
	b, err := Open(tb.Context(), cfg)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(b.Stop)
	return b
}

// Open is [Start] for a program that is no test, and must stop the broker itself.
func Open(ctx context.Context, cfg Config) (*Broker, error) {
	b := &Broker{Namespace: Must(trustcard.ParseNamespace(Namespace)), Password: rand.Text()}
	b.grants = Must(acl.Mesh{Namespace: b.Namespace, Members: cfg.Members}.Grants())
	for i := 0; cfg.Edit != nil && i < len(b.grants); i++ {
		cfg.Edit(&b.grants[i])
	}
	everything := []broker.Filter{Must(broker.ParseFilter(">"))}
	b.grants = append(slices.Clip(b.grants), acl.Grant{Component: Member("test", Tap).Component, Publish: everything, Subscribe: everything})
	b.options = acl.NATSServer{Listen: "127.0.0.1:0", Logins: map[string]acl.Login{}, MaxMessageBytes: cfg.MaxMessageBytes}
	hash := string(Must(bcrypt.GenerateFromPassword([]byte(b.Password), bcrypt.MinCost)))
	for _, g := range b.grants {
		b.options.Logins[g.Component.ID()] = acl.Login{PasswordHash: hash}
	}
	return b, b.listen(ctx)
}

// Stop takes the broker away.
func (b *Broker) Stop() {
	if b.server != nil {
		b.server.Close()
		b.server = nil
	}
}

// Restart stops the broker if it runs, and starts it at the same address.
func (b *Broker) Restart(tb testing.TB) {
	tb.Helper()
	b.Stop()
	if err := b.listen(tb.Context()); err != nil {
		tb.Fatal(err)
	}
}

func (b *Broker) listen(ctx context.Context) error {
	server, err := embedded.Start(ctx, Must(acl.CompileNATS(b.grants, b.options)), nil)
	if err != nil {
		return err
	}
	b.server, b.options.Listen = server, server.Addr().String()
	b.URL = cmp.Or(b.URL, "nats://"+b.options.Listen)
	return nil
}

// Dial logs in as a component. The connection ends with the test.
func (b *Broker) Dial(tb testing.TB, id string) broker.Conn {
	tb.Helper()
	conn, err := nats.Dial(tb.Context(), nats.Config{URL: b.URL, User: id, Password: b.Password})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Listen returns the messages that match any of the filters, from now on.
func Listen(tb testing.TB, conn broker.Conn, filters ...broker.Filter) <-chan broker.Message {
	tb.Helper()
	messages := make(chan broker.Message, 4096)
	for _, filter := range filters {
		unsubscribe, err := conn.Subscribe(tb.Context(), broker.Subscription{Filter: filter, Handler: func(m broker.Message) {
			select {
			case messages <- m:
			case <-tb.Context().Done():
			}
		}})
		if err != nil {
			tb.Fatal(err)
		}
		tb.Cleanup(unsubscribe)
	}
	return messages
}

// Next returns the next value, and fails the test if none ever comes.
func Next[T any](tb testing.TB, from <-chan T) (v T) {
	tb.Helper()
	select {
	case v = <-from:
	case <-time.After(patience):
		tb.Fatalf("nothing came within %s", patience)
	}
	return v
}

// Until waits for a condition, and fails the test if it never holds.
func Until(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	tick := time.NewTicker(10 * time.Millisecond)
	defer tick.Stop()
	for start := time.Now(); !condition(); <-tick.C {
		if time.Since(start) > patience {
			tb.Fatalf("gave up waiting until %s", what)
		}
	}
}
