package audit_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os/user"
	"slices"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

// startMosquitto takes any name without a password, so the ACL file alone decides.
func startMosquitto(t *testing.T, aclPath string) (address string) {
	address = proctest.FreeAddress(t)
	host, port, err := net.SplitHostPort(address)
	check(t, err)
	brokertest.Mosquitto(t, write(t, "mosquitto.conf", fmt.Sprintf("user %s\nlistener %s %s\nallow_anonymous true\nset_tcp_nodelay true\nacl_file %s\n",
		must(user.Current()).Username, port, host, aclPath)))
	return address
}

type mqttClient struct {
	t    *testing.T
	conn net.Conn
}

func loginMQTT(t *testing.T, address, name, id string) mqttClient {
	c := mqttClient{t, must(net.Dial("tcp", address))}
	t.Cleanup(func() { _ = c.conn.Close() })
	c.exchange(&packets.Connect{ProtocolName: "MQTT", ProtocolVersion: 5, CleanStart: true, ClientID: id, Username: name, UsernameFlag: name != ""}, packets.CONNACK)
	return c
}

// exchange sends a packet, and returns the topics that arrive before its answer.
func (c mqttClient) exchange(p packets.Packet, answer byte) (topics []string) {
	check(c.t, c.conn.SetDeadline(time.Now().Add(patience)))
	must(p.WriteTo(c.conn))
	for {
		got, err := packets.ReadPacket(c.conn)
		check(c.t, err)
		if got.Type == answer {
			return topics
		}
		topics = append(topics, got.Content.(*packets.Publish).Topic)
	}
}

func (c mqttClient) relay(to mqttClient, topics ...string) []string {
	to.exchange(&packets.Subscribe{PacketID: 1, Subscriptions: []packets.SubOptions{{Topic: "#"}}, Properties: &packets.Properties{}}, packets.SUBACK)
	for _, topic := range topics {
		must((&packets.Publish{Topic: topic, Properties: &packets.Properties{}}).WriteTo(c.conn))
	}
	c.exchange(&packets.Pingreq{}, packets.PINGRESP)
	return to.exchange(&packets.Unsubscribe{PacketID: 2, Topics: []string{"#"}, Properties: &packets.Properties{}}, packets.UNSUBACK)
}

func TestWhoCanAgreesWithMosquitto(t *testing.T) {
	plain, patterns := filters([]string{"a", "b", "+"}, "#", "/"), filters([]string{"a", "%u", "+"}, "#", "/")
	topics := sequences([]string{"a", "b", "c"}, 3, "/")
	var yes, no int
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 3))
			lines := func(kind string, from []string, most int) (text string) {
				for range r.IntN(most + 1) {
					text += fmt.Sprintf("%s %s%s\r\n", kind, []string{"", "read ", "write ", "readwrite ", "deny "}[r.IntN(5)], from[r.IntN(len(from))])
				}
				return text
			}
			users := []string{"(anonymous)", "a", "b", "c", "d", "e", "f", "g"}
			text := "topic read b/b/b\n" + lines("topic", plain, 5) + "user tap\ntopic #\n"
			for _, name := range append(users[1:], "a") {
				text += "user " + name + "\n" + lines("topic", plain, 4) + lines("pattern", patterns, 1) + lines("topic", plain, 2)
			}
			path := write(t, "acl", text)
			address, got := startMosquitto(t, path), delivered{}
			tap := loginMQTT(t, address, "tap", "tap")
			for i, name := range users {
				c := loginMQTT(t, address, append([]string{""}, users[1:]...)[i], fmt.Sprint("id", i))
				for _, topic := range c.relay(tap, topics...) {
					got.add("publish", topic, name)
				}
				for _, topic := range tap.relay(c, topics...) {
					got.add("subscribe", topic, name)
				}
			}
			y, n := got.compare(t, must(audit.ReadMosquitto(path)), topics, users, text)
			yes, no = yes+y, no+n
		})
	}
	wantBothAnswers(t, yes, no)
}

func TestAChosenClientIDForgesACard(t *testing.T) {
	path := write(t, "acl", compileMosquitto(mesh)+"pattern write acme/%c/web\n")
	address := startMosquitto(t, path)
	billing, planner := loginMQTT(t, address, "billing", "prod/a2a/v1/trust/gateway"), loginMQTT(t, address, "planner", "planner")
	if got := billing.relay(planner, webCard); len(got) != 1 {
		t.Errorf("the forgery did not arrive: %v", got)
	}
	if got := names(must(audit.ReadMosquitto(path)).WhoCan(must(broker.ParseTopic(webCard))).Publish); !slices.Contains(got, "billing") {
		t.Errorf("who-can lists only %v", got)
	}
}

func TestListenersThatLookClosedLetAStrangerForge(t *testing.T) {
	rules := "acl_file " + write(t, "acl", compileMosquitto(mesh)) + "\n"
	for name, conf := range map[string]string{
		"certificates without TLS": "listener %[1]s 127.0.0.1\nallow_anonymous true\nrequire_certificate true\nuse_identity_as_username true\n" + rules,
		"the default listener":     "per_listener_settings true\nport %[1]s\nbind_address 127.0.0.1\n" + rules,
	} {
		t.Run(name, func(t *testing.T) {
			address := proctest.FreeAddress(t)
			_, port, err := net.SplitHostPort(address)
			check(t, err)
			path := write(t, "mosquitto.conf", fmt.Sprintf(conf, port)+"user "+must(user.Current()).Username+"\n")
			brokertest.Mosquitto(t, path)
			if got := loginMQTT(t, address, "web", "stranger").relay(loginMQTT(t, address, "planner", "planner"), webCard); len(got) != 1 {
				t.Errorf("the forgery did not arrive: %v", got)
			}
			if found := findings(t, audit.ReadMosquitto, path, mesh); !slices.ContainsFunc(found, func(f audit.Finding) bool {
				return f.Kind == audit.ForgeCard && f.Login == "web" && f.Topic == webCard
			}) {
				t.Errorf("the audit does not name it: %+v", found)
			}
		})
	}
}
