package front

import "time"

const (
	defaultTurnTimeout = 300 * time.Second

	defaultMaxOutputBytes = 8 << 20
	outputChunkBytes      = 32 << 10
	stderrTailBytes       = 2 << 10
	// How long what a command left running may keep its input and errors open.
	pipeGrace = time.Second

	maxCardBytes = 256 << 10
	cardTimeout  = 2 * time.Second
	cardRetry    = time.Second
	cardRefresh  = 30 * time.Second

	firstPoll       = 20 * time.Millisecond
	longestPoll     = time.Second
	maxPollFailures = 5
	// How long a cancelled turn waits to learn which upstream task to cancel.
	// It is shorter than an agent's wait for its handlers when it stops.
	idGrace       = 1500 * time.Millisecond
	streamGrace   = 100 * time.Millisecond
	cancelTimeout = 5 * time.Second
	// Common servers close an idle connection after 2 to 5 s. A message sent just
	// then would fail, and cannot safely be sent again.
	upstreamIdle = time.Second
	maxIdleConns = 64

	// Sub-tasks of one task. Ended ones are kept to be read, as far as they fit.
	maxSubTasks     = 256
	maxSubTaskBytes = 64 << 20
	idleTimeout     = 90 * time.Second
	headerTimeout   = 10 * time.Second
)
