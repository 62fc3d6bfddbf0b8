package brokers_test

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/mqtt"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// rawClient logs in without the adapter, to do what it never does.
func (s *site) rawClient(id string, hello packets.Connect) net.Conn {
	s.t.Helper()
	socket := brokertest.Must(net.Dial("tcp", s.file.Broker.Address))
	s.t.Cleanup(func() { _ = socket.Close() })
	_ = socket.SetDeadline(time.Now().Add(time.Minute))
	hello.ProtocolName, hello.ProtocolVersion, hello.CleanStart, hello.Properties = "MQTT", 5, true, &packets.Properties{}
	hello.UsernameFlag, hello.Username = true, id
	hello.PasswordFlag, hello.Password = true, []byte(brokertest.Must(launch.Password(s.file, s.component(id))))
	brokertest.Must(hello.WriteTo(socket))
	if ack := brokertest.Must(packets.ReadPacket(socket)).Content.(*packets.Connack); ack.ReasonCode != 0 {
		s.t.Fatalf("the login got %s", ack.Reason())
	}
	return socket
}

func TestAWillOnAGatewaysCardTopicNeverArrives(t *testing.T) {
	onEach(t, []kind{mosquitto}, func(t *testing.T, s *site) {
		ns := s.file.Namespace
		cards := brokertest.Listen(t, s.dial(t, "worker"), ns.Cards())
		// A client that takes another's id sets off its will, so they fire in this order.
		var last net.Conn
		for _, target := range []string{"web", "tester"} {
			last = s.rawClient("tester", packets.Connect{
				ClientID: "dying", WillFlag: true, WillQOS: 1, WillProperties: &packets.Properties{},
				WillTopic: ns.Card(s.component(target).Name).String(), WillMessage: []byte("will for " + target),
			})
		}
		_ = last.Close()
		wantBodies(t, cards, "will for tester")
	})
}

func TestWhatWasRetainedNeverArrives(t *testing.T) {
	t.Parallel()
	s := newSite(t, mosquitto, "")
	s.edit("my broker/mosquitto.conf", "retain_available false", "retain_available true")
	s.startBroker()
	card, socket := s.file.Namespace.Card(s.component("tester").Name), s.rawClient("tester", packets.Connect{ClientID: "retainer"})
	brokertest.Must((&packets.Publish{Topic: card.String(), Retain: true, QoS: 1, PacketID: 1, Payload: []byte("old"), Properties: &packets.Properties{}}).WriteTo(socket))
	if ack := brokertest.Must(packets.ReadPacket(socket)).Content.(*packets.Puback); ack.ReasonCode >= 0x80 {
		t.Fatal(ack.Reason())
	}
	cards := brokertest.Listen(t, s.dial(t, "worker"), card.Filter())
	publish(t, s.dial(t, "tester"), card, "new")
	wantBodies(t, cards, "new")
}

// Mosquitto grants the subscription, and applies the ACL only to each delivery.
func TestAStrangerInAShareGroupReadsNothing(t *testing.T) {
	onEach(t, []kind{mosquitto}, func(t *testing.T, s *site) {
		ns, web, stranger := s.file.Namespace, s.dial(t, "web"), s.dial(t, "tester")
		requests, takers := ns.Request(s.component("worker").Name, trustcard.Instance{}), make(chan string, 100)
		for id, conn := range map[string]broker.Conn{"worker": s.dial(t, "worker"), "tester": stranger} {
			brokertest.Must(conn.Subscribe(t.Context(), broker.Subscription{
				Filter: requests.Filter(), Group: "worker", Handler: func(m broker.Message) { takers <- id + " " + string(m.Body) },
			}))
		}
		for i := range 10 {
			publish(t, web, requests, fmt.Sprint(i))
		}
		var got []string
		for range 5 {
			got = append(got, brokertest.Next(t, takers))
		}
		// The stranger's turns may be lost, as docs/brokers.md warns.
		if all := strings.Join(got, ","); strings.Contains(all, "tester") {
			t.Errorf("the deliveries were %s", all)
		}
	})
}

func TestMQTTOverTLS(t *testing.T) {
	t.Parallel()
	ca, otherCA := brokertest.Issue(t, "ca", nil), brokertest.Issue(t, "other-ca", nil)
	server, web, impostor := brokertest.Issue(t, "broker", ca), brokertest.Issue(t, "web", ca), brokertest.Issue(t, "web", otherCA)
	start := func(moreSettings, login string) *site {
		s := &site{kind: mosquitto, t: t, dir: t.TempDir()}
		s.configure(fmt.Sprintf("version: 1\nnamespace: test\nbroker: {url: \"mqtts://%s\", ca_file: %q, cert_file: %q, key_file: %q%s}\n"+
			"components: [{type: gateway, id: web%s}]\n", proctest.FreeAddress(t), ca.CertFile, server.CertFile, server.KeyFile, moreSettings, login))
		s.startBroker()
		conn, own, other := s.dial(t, "web"), s.file.Namespace.Card(s.component("web").Name), s.file.Namespace.Discovery()
		arrived, events := brokertest.Listen(t, conn, own.Filter()), watch(t, conn)
		publish(t, conn, own, "over TLS")
		wantBodies(t, arrived, "over TLS")
		publish(t, conn, other, "")
		wantEvent(t, events, broker.Event{Kind: broker.PublishDenied, Topic: other})
		return s
	}
	// Dial has no deadline, so it returns only if it does not retry.
	refused := func(s *site, cfg mqtt.Config, reason string) {
		cfg.URL, cfg.User = s.file.Broker.URL, "web"
		result := make(chan error, 1)
		go func() {
			_, err := mqtt.Dial(t.Context(), cfg)
			result <- err
		}()
		if err := brokertest.Next(t, result); !strings.Contains(fmt.Sprint(err), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
	refused(start("", ""), mqtt.Config{Password: "p", CAFile: otherCA.CertFile}, "unknown authority")

	s := start(fmt.Sprintf(", client_ca_file: %q", ca.CertFile), fmt.Sprintf(", broker: {cert_file: %q, key_file: %q}", web.CertFile, web.KeyFile))
	refused(s, mqtt.Config{Password: "p", CAFile: ca.CertFile}, "certificate required")
	refused(s, mqtt.Config{CAFile: ca.CertFile, CertFile: impostor.CertFile, KeyFile: impostor.KeyFile}, "remote error: tls")
}
