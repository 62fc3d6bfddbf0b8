package trustcard

import "time"

const (
	maxNameBytes   = 64
	maxTaskIDBytes = 128

	maxCardBytes   = 64 << 10
	maxKeysPerCard = 32
	maxKeyIDBytes  = 256
	maxKeyFile     = 1 << 20

	// A card outlives four lost publications.
	cardLifeIntervals = 5
	// Times are cut to whole seconds, which could end a shorter life before it began.
	shortestCardLife = 2 * time.Second
	// A time above this is in milliseconds: as seconds it would be past the year 5000.
	millisecondsAbove = 1e11

	defaultInterval = time.Minute
	syncCooldown    = time.Second
	readBackTimeout = 5 * time.Second
	// How long a new key is listed before it signs. A verifier that missed the
	// card asks for it, so this only spares most of them the question.
	rotationDelay = time.Second
	keyFilePoll   = 500 * time.Millisecond
)
