package revocation

import "time"

const (
	maxEntries = 110_000
	// Any user can add a token by logging out, so tokens may not take the last of the room.
	reservedEntries = 10_000

	maxNameBytes = 512

	syncCooldown = time.Second
	// In a large mesh, sync requests send the list to everyone at most this often.
	broadcastInterval = time.Minute
	broadcastBurst    = 3
	// More requests than this between two answers are a starting crowd.
	crowdAsks         = 16
	pausePerAsk       = 40 * time.Millisecond
	longestCrowdPause = 8 * time.Second

	echoTimeout    = 3 * time.Second
	publishTimeout = 30 * time.Second
	// A part stays small on any broker, so that other traffic is not held up.
	maxPartBytes = 512 << 10
	// Room in a message for its topic, its signature and the fields around the entries.
	partMargin = 2 << 10
)
