package mqtt

import (
	"math"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/mqttfilter"
)

const (
	firstRetry     = 50 * time.Millisecond
	longestRetry   = 2 * time.Second
	connectTimeout = 10 * time.Second
	writeTimeout   = 10 * time.Second
	flushTimeout   = 2 * time.Second
	pingInterval   = 5 * time.Second
	readTimeout    = 3 * pingInterval
	keepAlive      = 30 // seconds

	maxPacketBytes = broker.MaxMessageBytes + mqttfilter.PacketOverhead
	maxStringBytes = math.MaxUint16 // Paho would cut a longer one short.
	clientIDBytes  = 23             // The most that every broker must take.
	maxInFlight    = 1024           // Unacknowledged messages, each way.

	// What one subscription may hold for a slow handler before it drops messages.
	maxPendingMessages = 1 << 17
	maxPendingBytes    = 128 << 20
)

// offer is what a broker's CONNACK allows.
type offer struct {
	messageBytes, inFlight         int
	qos                            byte
	shared, wildcards, identifiers bool
	pingEvery                      time.Duration
}

func readOffer(p *packets.Properties) offer {
	o := offer{
		messageBytes: int(min(given(p.MaximumPacketSize, maxPacketBytes), maxPacketBytes)) - mqttfilter.PacketOverhead,
		inFlight:     int(max(1, min(given(p.ReceiveMaximum, maxInFlight), maxInFlight))),
		qos:          min(given(p.MaximumQOS, 1), 1),
		shared:       given(p.SharedSubAvailable, 1) == 1,
		wildcards:    given(p.WildcardSubAvailable, 1) == 1,
		identifiers:  given(p.SubIDAvailable, 1) == 1,
		pingEvery:    pingInterval,
	}
	if seconds := given(p.ServerKeepAlive, 0); seconds > 0 {
		o.pingEvery = min(pingInterval, time.Duration(seconds)*time.Second/2)
	}
	return o
}

func given[T any](v *T, absent T) T {
	if v == nil {
		return absent
	}
	return *v
}
