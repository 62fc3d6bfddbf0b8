package scale_test

import (
	"context"
	"maps"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/trustmesh/trustmesh/broker"
)

// kind is a kind of topic, as one agent sees it.
type kind string

const (
	ownCard    kind = "Its own Trust Card"
	agentCards kind = "Other agents' Trust Cards"
	coreCards  kind = "Gateways' and IAM's Trust Cards"
	discovery  kind = "A2A agent cards"
	syncs      kind = "Sync requests"
	lists      kind = "Revocation lists and heartbeats"
	tasks      kind = "Tasks"
)

var kinds = []kind{ownCard, agentCards, coreCards, discovery, syncs, lists, tasks}

func kindOf(topic broker.Topic, self string) kind {
	_, rest, _ := strings.Cut(topic.String(), "/a2a/v1/")
	switch first, _, _ := strings.Cut(rest, "/"); {
	case rest == "trust/agent/"+self:
		return ownCard
	case strings.HasPrefix(rest, "trust/agent/"):
		return agentCards
	case first == "trust":
		return coreCards
	case first == "discovery":
		return discovery
	case first == "sync":
		return syncs
	case first == "revocations":
		return lists
	}
	return tasks
}

// flow is traffic into and out of the broker, under the names that NATS gives it.
type flow struct {
	In       int64 `json:"in_msgs"`
	InBytes  int64 `json:"in_bytes"`
	Out      int64 `json:"out_msgs"`
	OutBytes int64 `json:"out_bytes"`
}

func (f flow) plus(g flow) flow {
	return flow{f.In + g.In, f.InBytes + g.InBytes, f.Out + g.Out, f.OutBytes + g.OutBytes}
}

func (f flow) minus(g flow) flow { return f.plus(flow{-g.In, -g.InBytes, -g.Out, -g.OutBytes}) }

type traffic map[kind]flow

func (t traffic) since(before traffic) traffic {
	change := traffic{}
	for k, f := range t {
		change[k] = f.minus(before[k])
	}
	return change
}

func (t traffic) total() (all flow) {
	for _, f := range t {
		all = all.plus(f)
	}
	return all
}

// meter counts what some agents publish and are handed.
type meter struct {
	mu      sync.Mutex
	counted traffic
	// broad counts the subscriptions to every card or to every list.
	broad atomic.Int64
}

func (m *meter) add(k kind, f flow) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.counted == nil {
		m.counted = traffic{}
	}
	m.counted[k] = m.counted[k].plus(f)
}

func (m *meter) read() traffic {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.counted)
}

type meteredConn struct {
	broker.Conn
	id    string
	meter *meter
}

func (c meteredConn) Publish(ctx context.Context, m broker.Message) error {
	err := c.Conn.Publish(ctx, m)
	if err == nil {
		c.meter.add(kindOf(m.Topic, c.id), flow{In: 1, InBytes: payloadBytes(m)})
	}
	return err
}

func (c meteredConn) Subscribe(ctx context.Context, s broker.Subscription) (func(), error) {
	handler := s.Handler
	s.Handler = func(m broker.Message) {
		c.meter.add(kindOf(m.Topic, c.id), flow{Out: 1, OutBytes: payloadBytes(m)})
		handler(m)
	}
	unsubscribe, err := c.Conn.Subscribe(ctx, s)
	if filter := s.Filter.String(); err != nil || !strings.HasSuffix(filter, "/trust/*/*") && !strings.HasSuffix(filter, "/revocations/*") {
		return unsubscribe, err
	}
	c.meter.broad.Add(1)
	return sync.OnceFunc(func() { unsubscribe(); c.meter.broad.Add(-1) }), nil
}

// payloadBytes leaves out the topic and the framing.
func payloadBytes(m broker.Message) int64 {
	size := len(m.Body)
	for _, p := range m.Properties {
		size += len(p.Name) + len(p.Value)
	}
	return int64(size)
}
