package nats

import (
	natsio "github.com/nats-io/nats.go"

	"github.com/trustmesh/trustmesh/broker"
)

// Client returns the library's connection under c.
func Client(c broker.Conn) *natsio.Conn { return c.(*conn).Client() }
