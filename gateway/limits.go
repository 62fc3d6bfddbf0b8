package gateway

import "time"

const (
	headerTimeout       = 10 * time.Second
	idleTimeout         = 2 * time.Minute
	maxHeaderBytes      = 64 << 10
	regimeTimeout       = 6 * time.Second
	defaultDrainTimeout = 10 * time.Second
	// How long clients get to hear that the time to drain is up.
	farewellTimeout = time.Second

	defaultRequestsPerMinute = 60_000
	maxLimitedUsers          = 100_000
	maxReferences            = 100
	// For a request that carries no message.
	maxEnvelopeBytes = 64 << 10

	socketAuthTimeout  = 10 * time.Second
	socketWriteTimeout = 30 * time.Second
	socketPingInterval = 30 * time.Second
	maxSocketRequests  = 64 // running at once
	maxSocketFailures  = 5  // of authentication, in a row
	maxIDBytes         = 256
)
