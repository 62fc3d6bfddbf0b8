package mqtt_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/mqtt"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

var (
	no          = new(byte(0))
	reconnected = broker.Event{Kind: broker.Reconnected}
)

func denial(name string) broker.Event {
	return broker.Event{Kind: broker.PublishDenied, Topic: topic(name)}
}

func TestBadConfigurations(t *testing.T) {
	for reason, cfg := range map[string]mqtt.Config{
		"must look like":          {URL: "nats://127.0.0.1:1", User: "a", Password: "hunter2"},
		"mqtt://host:1883":        {URL: "mqtt://a:hunter2@127.0.0.1:port"},
		"holds a login":           {URL: "mqtt://a:hunter2@127.0.0.1:1"},
		"no broker login":         {URL: "mqtt://127.0.0.1:1", User: "a"},
		"use solaces://":          {URL: "solace://127.0.0.1:1", User: "a", Password: "hunter2", CAFile: "ca.pem"},
		"both its certificate":    {URL: "mqtts://127.0.0.1:1", CertFile: "a.pem"},
		"no such file":            {URL: "mqtts://127.0.0.1:1", CertFile: "a.pem", KeyFile: "a.key"},
		"holds no certificate":    {URL: "mqtts://127.0.0.1:1", User: "a", Password: "hunter2", CAFile: "conn.go"},
		"of a user or a password": {URL: "mqtt://127.0.0.1:1", User: "a", Password: strings.Repeat("hunter2", 10000)},
	} {
		if _, err := mqtt.Dial(t.Context(), cfg); !strings.Contains(fmt.Sprint(err), reason) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q and no password", err, reason)
		}
	}
}

func TestDialWaitsOnlyForWhatMayPass(t *testing.T) {
	t.Parallel()
	for reason, answer := range map[string]string{
		"does not speak MQTT 5":           "INFO {}\r\n",
		"is not MQTT 5":                   "\x20\x04\x00\x00\x01\x7f",
		"the limit is":                    "\x20\xff\xff\xff\x7f",
		"client username must be enabled": "\x20\x03\x00\x87\x00",
	} {
		s := listen(t)
		result := s.dial("solace")
		s.accept(packets.ConnackServerBusy)
		s.greet()
		_, _ = s.socket.Write([]byte(answer))
		if err := brokertest.Next(t, result); !strings.Contains(fmt.Sprint(err), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
		_ = s.socket.Close()
	}
}

func TestEachLoginIsFreshAndNoRefusalEndsTheRetries(t *testing.T) {
	s := start(t, "mqtt", packets.Properties{})
	sub, ids := s.subscribe("a/*/>", "g", 1), map[string]bool{}
	for _, reason := range []byte{packets.ConnackNotAuthorized, packets.ConnackBanned, packets.ConnackNotAuthorized, packets.ConnackSuccess} {
		if s.accept(reason); ids[s.hello.ClientID] || len(s.hello.ClientID) != 23 || s.hello.WillFlag || !s.hello.CleanStart {
			t.Errorf("the login is %+v", s.hello)
		}
		ids[s.hello.ClientID] = true
	}
	again := next[*packets.Subscribe](s)
	if o := again.Subscriptions[0]; o != (packets.SubOptions{Topic: "$share/g/a/+/+/#", QoS: 1, RetainHandling: 2}) || len(s.events) > 0 {
		t.Errorf("it restored %+v, after %d events", o, len(s.events))
	}
	s.send(&packets.Suback{PacketID: again.PacketID, Reasons: []byte{1}, Properties: &packets.Properties{}})
	want(t, s.events, reconnected)
	s.deliver("a/b/c", "back")
	want(t, sub.bodies, "back")
}

func TestAFrugalBroker(t *testing.T) {
	s := start(t, "solace", packets.Properties{
		MaximumQOS: no, SharedSubAvailable: no, WildcardSubAvailable: no, SubIDAvailable: no, MaximumPacketSize: new(uint32(1000)),
	})
	for reason, sub := range map[string]broker.Subscription{
		"allow-shared-subscriptions": {Filter: topic("t").Filter(), Group: "g"},
		"needs wildcard":             {Filter: brokertest.Must(broker.ParseFilter("t/*"))},
		"must be one level":          {Filter: topic("t").Filter(), Group: "g/#"},
	} {
		sub.Handler = func(broker.Message) {}
		if _, err := s.conn.Subscribe(t.Context(), sub); !strings.Contains(fmt.Sprint(err), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
	if sub := s.subscribe("t", "", 0); sub.err != nil || sub.Subscriptions[0].QoS != 0 || sub.Properties.SubscriptionIdentifier != nil {
		t.Errorf("it asked for %s: %v", sub.Subscribe, sub.err)
	}
	m := broker.Message{Topic: topic(strings.Repeat("t", broker.MaxTopicBytes))}
	m.Body = make([]byte, s.conn.MaxMessageBytes()-m.Size()+1)
	if err := s.conn.Publish(t.Context(), m); !is[*broker.TooLargeError](err) {
		t.Errorf("past the limit: %v", err)
	}
	m.Body = m.Body[1:]
	if err := s.conn.Publish(t.Context(), m); err != nil {
		t.Fatal(err)
	}
	p := next[*packets.Publish](s)
	if size := brokertest.Must(p.WriteTo(&strings.Builder{})); size > 1000 || p.QoS != 0 || p.Retain {
		t.Errorf("it sent %d bytes at QoS %d", size, p.QoS)
	}
}

func TestReceiveMaximum(t *testing.T) {
	s := start(t, "mqtt", packets.Properties{ReceiveMaximum: new(uint16(2))})
	first, _ := s.publish("1"), s.publish("2")
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := s.conn.Publish(ctx, broker.Message{Topic: topic("3")}); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("with two unacknowledged: %v", err)
	}
	s.acknowledge(first, packets.PubackNoMatchingSubscribers)
	if p := s.publish("4"); p.Topic != "4" || p.QoS != 1 {
		t.Errorf("got %s", p)
	}
}

func TestAPropertyIsNeverCutShort(t *testing.T) {
	s := start(t, "mqtt", packets.Properties{})
	m := broker.Message{Topic: topic("t"), Properties: broker.Properties{{Name: "identityHops", Value: strings.Repeat("x", 1<<16)}}}
	if err := s.conn.Publish(t.Context(), m); !is[*broker.TooLargeError](err) {
		t.Errorf("got %v", err)
	}
}

func TestDenialBySilence(t *testing.T) {
	s := start(t, "solace", packets.Properties{ServerKeepAlive: new(uint16(1)), ReceiveMaximum: new(uint16(1))})
	s.publish("ignored")
	for range 3 {
		next[*packets.Pingreq](s)
	}
	want(t, s.events, denial("ignored"))
	s.acknowledge(s.publish("quota"), packets.PubackQuotaExceeded)
	s.acknowledge(s.publish("refused"), packets.PubackNotAuthorized)
	want(t, s.events, denial("refused"))
}

func TestDenialByDisconnect(t *testing.T) {
	s := start(t, "solace", packets.Properties{})
	s.acknowledge(s.publish("fine"), 0)
	s.publish("refused")
	s.publish("innocent")
	s.send(&packets.Disconnect{ReasonCode: packets.DisconnectNotAuthorized, Properties: &packets.Properties{}})
	s.accept(0)
	want(t, s.events, denial("refused"), reconnected)

	// Once, it may be a restart. Twice over one topic, it is not.
	s.publish("unlucky")
	s.accept(0)
	want(t, s.events, reconnected)
	s.acknowledge(s.publish("unlucky"), 0)
	s.publish("unlucky")
	s.accept(0)
	want(t, s.events, reconnected)
	s.publish("unlucky")
	s.accept(0)
	want(t, s.events, denial("unlucky"), reconnected)
}

func TestSubscriptionsOnSolace(t *testing.T) {
	s := start(t, "solace", packets.Properties{})
	if sub := s.subscribe("t", "g", 0); sub.err != nil || sub.Subscriptions[0].QoS != 0 {
		t.Errorf("it asked for %s: %v", sub.Subscribe, sub.err)
	}
	if sub := s.subscribe("secret", "", packets.SubackNotauthorized); !is[*broker.DeniedError](sub.err) {
		t.Errorf("got %v", sub.err)
	}
	if sub := s.subscribe("u", "", packets.SubackUnspecifiederror); !strings.Contains(fmt.Sprint(sub.err), "client profile") {
		t.Errorf("got %v", sub.err)
	}
}

func TestOneCopyForSeveralSubscriptions(t *testing.T) {
	s := start(t, "mqtt", packets.Properties{})
	wide, narrow, shared := s.subscribe("*", "", 1), s.subscribe("t", "", 1), s.subscribe("t", "g", 1)
	id := func(sub subscribed) byte { return byte(*sub.Properties.SubscriptionIdentifier) }
	// Two identifiers around a user property and an expiry that look like the third.
	properties := []byte{0x0b, id(wide), 0x26, 0, 1, 'k', 0, 2, 0x0b, id(shared), 0x02, 0, 0, 0x0b, id(shared), 0x0b, id(narrow)}
	brokertest.Must(s.socket.Write(fmt.Appendf(nil, "\x30%c\x00\x01t%c%stwo", 4+len(properties)+3, len(properties), properties)))
	s.send(&packets.Publish{Topic: "t", Retain: true, Payload: []byte("retained"), Properties: &packets.Properties{}})
	s.deliver("t t", "no topic")
	s.deliver("t", "all")
	want(t, wide.bodies, "two", "all")
	want(t, narrow.bodies, "two", "all")
	want(t, shared.bodies, "all")
}
