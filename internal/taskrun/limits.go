package taskrun

import (
	"math"
	"time"
)

const (
	defaultRetention  = 30 * 24 * time.Hour
	defaultMaxRunning = 10_000

	// A replica that misses three beats loses its tasks.
	beatInterval  = 2 * time.Second
	lease         = 3 * beatInterval
	pruneInterval = 10 * time.Minute
	shareInterval = time.Minute

	// An agent remembers for 20 minutes that it ran a message. Sent again after
	// that, the message would run twice.
	resendWindow = 15 * time.Minute

	controlTTL = time.Minute
	// A turn's tokens outlast its deadline by this, so that the turn ends first.
	deadlineMargin = 3 * time.Second
	// How long an agent has to report a turn's time-out, or its result after a takeover.
	limitGrace      = time.Second
	minRenewalPause = 250 * time.Millisecond
	maxRenewalPause = 10 * time.Second
	never           = time.Duration(math.MaxInt64)

	leaveTimeout = 2 * time.Second
	// A task that ends within firstSave costs two writes in all. Later saves are
	// spaced so that they take at most a tenth of the time.
	firstSave    = 25 * time.Millisecond
	saveInterval = 250 * time.Millisecond
	saveShare    = 10
	// How often a task that another replica runs is read again.
	pollInterval = 100 * time.Millisecond
)
