package hub

import "time"

const (
	defaultAudience = "sam-mesh-audience"
	defaultOverlap  = time.Hour

	lockWait      = time.Second
	rotationRetry = time.Minute
	// A banned node gets this long to read of its own ban, and stop serving.
	banGrace = 250 * time.Millisecond

	// Turns that have Biscuits out, and ended ones in the snapshot.
	maxMintedTurns    = 500_000
	maxEndedTurns     = 20_000
	turnSweepInterval = 10 * time.Second
	endedTurnsPause   = 250 * time.Millisecond
	turnMargin        = 10 * time.Second // For the time that minting takes.

	issuerTimeout    = 10 * time.Second
	issuerCooldown   = 5 * time.Second
	maxDocumentBytes = 1 << 20
	maxRegisterBytes = 128 << 10
	maxReasonBytes   = 400

	maxReservations = 4096
	maxCircuits     = 256 // For each peer.
)
