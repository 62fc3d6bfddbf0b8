package broker_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestPropertiesIgnoreASCIICase(t *testing.T) {
	first := broker.Properties{}.With("taskId", "1").With("userId", "ada")
	if got := first.Get("TASKID"); got != "1" {
		t.Errorf("Get in another case: %q", got)
	}
	if got := first.Get("tas\u212aId"); got != "" {
		t.Errorf("the Kelvin sign passed for k: %q", got)
	}
	if got := first.With("TaskID", "2"); len(got) != 2 || got.Get("taskId") != "2" || first.Get("taskId") != "1" {
		t.Errorf("replacing gave %v and left %v", got, first)
	}
	if got := first.With("TASKID", ""); !slices.Equal(got, first[1:]) {
		t.Errorf("removing gave %v", got)
	}
}

func TestRepeatedProperties(t *testing.T) {
	for _, count := range []int{1, 15, 16, 40} {
		var ps broker.Properties
		for i := range count {
			ps = ps.With(fmt.Sprint("name", i), "v")
		}
		if name, found := ps.Repeated(); found {
			t.Errorf("%d distinct names: %s counts as repeated", count, name)
		}
		if name, found := append(ps, broker.Property{Name: "NAME0"}).Repeated(); !found || name != "NAME0" {
			t.Errorf("%d names and a repeat: got %q, %v", count, name, found)
		}
	}
}

func TestCheck(t *testing.T) {
	const badName, badValue = "property name", "control character"
	for _, c := range []struct{ name, value, reason string }{
		{"userId", "Zoë O'Neil: 李", ""},
		{"", "v", badName},
		{"a:b", "v", badName},
		{"a b", "v", badName},
		{"a", "v\r\nuserId: root", badValue},
		{"a", "v\x00", badValue},
		{"a", "v\u0085v", badValue},
		{"a", "\xff", badValue},
		{"a", " v", badValue},
		{"a", "v ", badValue},
	} {
		m := broker.Message{Topic: topic("t"), Properties: broker.Properties{{Name: c.name, Value: c.value}}}
		if err := m.Check(1000); !says(err, c.reason) {
			t.Errorf("%q=%q: got %v, want %q", c.name, c.value, err, c.reason)
		}
	}
	if err := (broker.Message{}).Check(1000); !says(err, "no topic") {
		t.Errorf("no topic: %v", err)
	}
}

func TestWhatPassesCheckArrivesUnchanged(t *testing.T) {
	t.Parallel()
	conn := brokertest.Start(t, brokertest.Config{}).Dial(t, brokertest.Tap)
	arrived := brokertest.Listen(t, conn, filter("t"))
	value := rapid.OneOf(rapid.String(), rapid.StringMatching(`[ -~]{0,12}`)).Filter(broker.IsPropertyValue)
	rapid.Check(t, func(r *rapid.T) {
		m := broker.Message{Topic: topic("t"), Body: rapid.SliceOf(rapid.Byte()).Draw(r, "body")}
		name := rapid.StringMatching(`[\w.-]{1,8}`).Draw(r, "name")
		for _, v := range rapid.SliceOfN(value, 0, 3).Draw(r, "values") {
			m.Properties = append(m.Properties, broker.Property{Name: name, Value: v})
		}
		if err := conn.Publish(t.Context(), m); err != nil {
			r.Fatal(err)
		}
		if got := brokertest.Next(t, arrived); !slices.Equal(got.Properties, m.Properties) || !bytes.Equal(got.Body, m.Body) {
			r.Fatalf("sent %q, got %q", m, got)
		}
	})
}

func TestSizeAtTheBrokersLimit(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ server, limit int }{{4096, 4096}, {0, broker.MaxMessageBytes}, {9 << 20, broker.MaxMessageBytes}} {
		conn := brokertest.Start(t, brokertest.Config{MaxMessageBytes: c.server}).Dial(t, brokertest.Tap)
		arrived := brokertest.Listen(t, conn, filter("t"))
		for _, properties := range []int{0, 1, 100} {
			m := broker.Message{Topic: topic("t")}
			for i := range properties {
				m.Properties = m.Properties.With(fmt.Sprint("p", i), "value")
			}
			m.Body = make([]byte, c.limit-m.Size()+1)
			err := conn.Publish(t.Context(), m)
			if tooLarge, ok := errors.AsType[*broker.TooLargeError](err); !ok || tooLarge.Size != c.limit+1 || !says(err, fmt.Sprint("limit is ", c.limit)) {
				t.Fatalf("one byte over %d: %v", c.limit, err)
			}
			m.Body = m.Body[1:]
			if err := conn.Publish(t.Context(), m); err != nil {
				t.Fatalf("at the limit of %d: %v", c.limit, err)
			}
			if got := brokertest.Next(t, arrived).Size(); got != c.limit {
				t.Fatalf("%d bytes arrived, want %d", got, c.limit)
			}
		}
	}
}

func TestSubscribeAllLeavesNothingAfterAFailure(t *testing.T) {
	t.Parallel()
	conn := brokertest.Start(t, brokertest.Config{}).Dial(t, brokertest.Tap)
	_, err := broker.SubscribeAll(t.Context(), conn,
		broker.Subscription{Filter: filter("t"), Group: "g", Handler: func(broker.Message) { t.Error("the first subscription stayed") }},
		broker.Subscription{Filter: filter("t")})
	if !says(err, "needs a filter and a handler") {
		t.Fatalf("got %v", err)
	}
	// A member left in the group would take its share of these.
	arrived := make(chan broker.Message, 30)
	brokertest.Must(broker.SubscribeAll(t.Context(), conn,
		broker.Subscription{Filter: filter("t"), Group: "g", Handler: func(m broker.Message) { arrived <- m }}))
	for range cap(arrived) {
		if err := conn.Publish(t.Context(), broker.Message{Topic: topic("t")}); err != nil {
			t.Fatal(err)
		}
		brokertest.Next(t, arrived)
	}
}
