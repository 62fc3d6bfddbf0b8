package mqtt_test

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"go.uber.org/goleak"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/mqtt"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// script plays a broker packet by packet, for what Mosquitto cannot be made to
// do. The tests against real brokers are in testenv/brokers.
type script struct {
	t        *testing.T
	listener *net.TCPListener
	socket   net.Conn
	offer    packets.Properties
	hello    *packets.Connect

	conn   broker.Conn
	events chan broker.Event
}

func listen(t *testing.T) *script {
	s := &script{t: t, listener: brokertest.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})), events: make(chan broker.Event, 100)}
	_ = s.listener.SetDeadline(time.Now().Add(time.Minute))
	t.Cleanup(func() { _ = s.listener.Close() })
	return s
}

// dial runs in the background, since the test has to answer it.
func (s *script) dial(scheme string) <-chan error {
	return background(func() (err error) {
		s.conn, err = mqtt.Dial(s.t.Context(), mqtt.Config{URL: scheme + "://" + s.listener.Addr().String(), User: "ada", Password: "hunter2"})
		return err
	})
}

func start(t *testing.T, scheme string, offer packets.Properties) *script {
	t.Helper()
	t.Parallel()
	s := listen(t)
	s.offer = offer
	dialled := s.dial(scheme)
	s.accept(packets.ConnackSuccess)
	if err := brokertest.Next(t, dialled); err != nil {
		t.Fatal(err)
	}
	s.conn.Watch(func(e broker.Event) { s.events <- e })
	t.Cleanup(func() { _, _ = s.socket.Close(), s.conn.Close() })
	return s
}

func background(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func (s *script) greet() {
	if s.socket != nil {
		_ = s.socket.Close()
	}
	s.socket = brokertest.Must(s.listener.Accept())
	_ = s.socket.SetDeadline(time.Now().Add(time.Minute))
	s.hello = next[*packets.Connect](s)
}

// accept hangs up, if need be, and answers the next login.
func (s *script) accept(reason byte) {
	s.greet()
	s.send(&packets.Connack{ReasonCode: reason, Properties: &s.offer})
}

func (s *script) send(p io.WriterTo) { brokertest.Must(p.WriteTo(s.socket)) }

// next answers pings until another packet comes, which must be a P.
func next[P packets.Packet](s *script) P {
	s.t.Helper()
	for {
		packet := brokertest.Must(packets.ReadPacket(s.socket))
		if packet.Type == packets.PINGREQ {
			s.send(&packets.Pingresp{})
		}
		if p, ok := packet.Content.(P); ok {
			return p
		} else if packet.Type != packets.PINGREQ {
			s.t.Fatalf("got %s, want %T", packet, p)
		}
	}
}

func topic(name string) broker.Topic { return brokertest.Must(broker.ParseTopic(name)) }

func (s *script) publish(name string) *packets.Publish {
	s.t.Helper()
	if err := s.conn.Publish(s.t.Context(), broker.Message{Topic: topic(name)}); err != nil {
		s.t.Fatal(err)
	}
	return next[*packets.Publish](s)
}

func (s *script) acknowledge(p *packets.Publish, reason byte) {
	s.send(&packets.Puback{PacketID: p.PacketID, ReasonCode: reason, Properties: &packets.Properties{}})
}

type subscribed struct {
	*packets.Subscribe
	bodies chan string
	err    error
}

func (s *script) subscribe(filter, group string, reason byte) subscribed {
	s.t.Helper()
	sub := subscribed{bodies: make(chan string, 10)}
	result := background(func() error {
		_, err := s.conn.Subscribe(s.t.Context(), broker.Subscription{
			Filter: brokertest.Must(broker.ParseFilter(filter)), Group: group, Handler: func(m broker.Message) { sub.bodies <- string(m.Body) },
		})
		return err
	})
	sub.Subscribe = next[*packets.Subscribe](s)
	s.send(&packets.Suback{PacketID: sub.PacketID, Reasons: []byte{reason}, Properties: &packets.Properties{}})
	if sub.err = brokertest.Next(s.t, result); sub.err != nil {
		next[*packets.Unsubscribe](s)
	}
	return sub
}

func (s *script) deliver(name, body string) {
	s.send(&packets.Publish{Topic: name, Payload: []byte(body), Properties: &packets.Properties{}})
}

func want[T comparable](t *testing.T, from <-chan T, values ...T) {
	t.Helper()
	for _, value := range values {
		if got := brokertest.Next(t, from); got != value {
			t.Fatalf("got %v, want %v", got, value)
		}
	}
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
