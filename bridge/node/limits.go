package node

import "time"

const (
	// How long a start waits for a hub that does not answer, if there is a snapshot to serve from.
	catchUpWait   = 5 * time.Second
	enrolTimeout  = 30 * time.Second
	renewPoll     = time.Second
	maxRenewPause = 30 * time.Second

	backendStartTimeout = 20 * time.Second
	commandGrace        = 2 * time.Second
	cancelGrace         = 5 * time.Second // For a backend to take a call's cancellation.
	restartPause        = time.Second     // After a command failed to start.
	catalogTimeout      = 10 * time.Second
	maxQueuedProgress   = 64
	maxListings         = 1000 // Of one catalog.
	maxLogLineBytes     = 2048
	maxJWTBytes         = 100 << 10
	maxHubReplyBytes    = 256 << 10
)
