package gateway

import "time"

const (
	headerTimeout       = 10 * time.Second
	idleTimeout         = 2 * time.Minute
	maxHeaderBytes      = 64 << 10
	defaultDrainTimeout = 10 * time.Second
	// How long clients get to hear that the time to drain is up.
	farewellTimeout = time.Second

	// A refused credential is answered at a multiple of this.
	failureQuantum = 100 * time.Millisecond
	// Refused credentials that are logged and audited; a flood of more is only refused.
	strangerNotesPerSecond = 20
	strangerNoteBurst      = 1000
	revocationPatience     = 250 * time.Millisecond

	defaultRequestsPerMinute = 60_000
	maxLimitedUsers          = 100_000
	maxReferences            = 100
	// For a request that carries no message.
	maxEnvelopeBytes = 64 << 10

	// Checks that one question to the regime holds, when a caller asks what they may do.
	maxChecksAtOnce = 250
	// Components that are asked for their cards in one second.
	maxCardAsks = 50

	socketAuthTimeout  = 10 * time.Second
	socketWriteTimeout = 30 * time.Second
	socketPingInterval = 30 * time.Second
	maxSocketRequests  = 64 // running at once
	maxSocketFailures  = 5  // of authentication, in a row
	maxIDBytes         = 256
)
