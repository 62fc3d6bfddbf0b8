package registry

import "time"

const (
	defaultMaxComponents = 100_000
	maxInstances         = 256
	defaultSkew          = 300 * time.Second
	// Trust ends this long after a card was last heard, whatever the card says.
	maxSilence        = time.Hour
	sweepInterval     = time.Minute
	fullSweepInterval = 10 * time.Second

	// Replicas that each made their own key under one fixed kid cost a check
	// apiece, so only the latest few count.
	maxKeysPerID = 4

	// One login's share of cards.
	cardBurstKiB     = 1024
	cardKiBPerSecond = 512
	maxCardKiB       = 64

	holdTimeout  = 2 * time.Second
	maxHeld      = 512
	maxHeldBytes = 64 << 20

	askCooldown = time.Second
	// Asks after components that have no card, whose names anyone can make up.
	strangerAsksPerSecond = 20
	strangerAskBurst      = 100
	// In a large mesh, many an agent that is real has no card here yet.
	peerAsksPerSecond = 200
	peerAskBurst      = maxWatches

	maxWatches       = 1024
	maxSuspects      = 32
	watchIdleTime    = time.Hour
	subscribeTimeout = 5 * time.Second

	defaultRevocationsMaxAge = 15 * time.Minute
	longestAskPause          = 8 * time.Second
	waitingLogInterval       = 30 * time.Second
	maxRecentEntries         = 256
	maxPartialLists          = 4 // one for each IAM replica that is sending at the time
	maxEarlyChanges          = 256
	maxEarlyBytes            = 8 << 10 // of each
	maxNamingCards           = 1024
)
