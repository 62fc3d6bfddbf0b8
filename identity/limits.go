package identity

import "time"

const (
	maxTokenBytes = 32 << 10
	maxHopBytes   = 8 << 10 // also for receipts
	maxHops       = 10

	defaultCardInterval = time.Minute
	// A registry stops trusting a card an hour after it last heard it.
	maxCardInterval    = 30 * time.Minute
	defaultClockSkew   = 300 * time.Second
	defaultTokenTTL    = time.Hour
	defaultMaxTokenTTL = 24 * time.Hour
	// renewedTokenTTL is the default where every agent of a task takes renewals.
	renewedTokenTTL = 300 * time.Second
	defaultMaxTurn  = time.Hour
	// Ended turns are let go in batches of a quarter of this.
	endedWindow = 10 * time.Minute
	// iat counts whole seconds, so a link can look a second old when it is new.
	minFreshness = 2 * time.Second

	defaultRevocationsMaxAge = 15 * time.Minute
	// An IAM service answers a sync only once a second.
	minRevocationsMaxAge = 2 * time.Second

	// A remembered link counts for its text, and as much again for its claims.
	rememberedLinkBytes = 8 << 20
	parsedLinkFactor    = 2

	defaultReplayShare = 2_000_000
	// A card holds 32 keys: the current one, the next, and this many old ones.
	maxRetiredKeys = 30
)
