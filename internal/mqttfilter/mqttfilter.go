// Package mqttfilter holds what the MQTT adapter and the Mosquitto compiler must agree on.
package mqttfilter

import (
	"strings"

	"github.com/trustmesh/trustmesh/broker"
)

// PacketOverhead is the most by which a PUBLISH packet exceeds [broker.Message.Size]:
// the longest topic, and a subscription identifier.
const PacketOverhead = broker.MaxTopicBytes + 6

// A bare "#" would also match the level above it, which ">" does not.
var wildcards = strings.NewReplacer("*", "+", ">", "+/#")

// Format writes a filter in MQTT's syntax. It matches the same topics.
func Format(f broker.Filter) string { return wildcards.Replace(f.String()) }
