package caller

import "time"

const (
	defaultAckTimeout     = 10 * time.Second
	defaultSilenceTimeout = 20 * time.Second
	// How long a call outlasts our own loss of the broker, and the silence of an
	// agent with unsigned replies, which sends no heartbeat.
	longSilence = 15 * time.Minute
	// How long an agent has to say how a cancelled task ended.
	cancelGrace = 2 * time.Second

	firstRepeat   = 500 * time.Millisecond
	longestRepeat = 2 * time.Second
	// How long a replica has to answer a repeat once another has made an offer.
	passOverAfter = 250 * time.Millisecond
	// Status and response topics may overtake each other by this much.
	reorderWindow = 250 * time.Millisecond
	// A refusal that another replica or a moment's wait may mend gets retries.
	transientRetries = 2
	transientPause   = 50 * time.Millisecond

	// A replica is in steady use once it has taken this many requests, each within
	// the gap of the last.
	steadyStreak = 8
	steadyGap    = 100 * time.Millisecond
	// Two clocks drift apart by far less in this time than a deadline leaves over.
	maxOfferAge = time.Minute
	maxClock    = 100 * 365 * 24 * time.Hour
	maxReplicas = 4096

	maxQueuedBytes = 96 << 20 // per exchange, above a whole result
	maxStrays      = 16
	maxRenewalsOut = 16
	closeGrace     = time.Second
)
