package agent

import "time"

const (
	maxHubs = 64

	defaultMaxConcurrent = 256
	defaultDrainTimeout  = 10 * time.Second
	// How long Close waits for handlers once their contexts have ended.
	handlerGrace = 2 * time.Second

	// A hop outlasts its turn's deadline by this, so that the turn ends first.
	hopMargin = 2 * time.Second

	// An ended task stays, to answer repeats and a caller that has restarted.
	endedRetention = 10 * time.Minute
	maxEnded       = 10_000
	maxEndedBytes  = 128 << 20
	// After that only the fact that it ran stays, for as long again.
	maxRemembered = 4_000_000

	waitingRetention = 24 * time.Hour
	maxWaiting       = 10_000
	maxWaitingBytes  = 256 << 20

	maxTurns        = 1000
	maxHistoryBytes = 32 << 20
	maxStreams      = 8 // callers following one task
	maxWaitingSubs  = 256

	// Room in a reply for its properties, and for what a snapshot adds around an
	// update's content.
	replyMargin = 4 << 10
	depthMargin = 4

	// Interim replies are held this long at most, and up to one part in this many of
	// a reply. A replica that dies meanwhile has started a task that it did not
	// acknowledge, so the time stays near what the network takes anyway.
	holdTime  = time.Millisecond
	holdShare = 4
	// Held text is counted at the most that it could take as JSON, up to this much.
	maxUnwrittenBytes = 16 << 10
	updateOverhead    = 512
	maxEscapeBytes    = len(`\u0000`)

	// The tree of delegations takes at most one part in this many of a reply.
	treeShare        = 4
	maxReasonBytes   = 128
	maxNodeTextBytes = 256
)
