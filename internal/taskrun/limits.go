package taskrun

import "time"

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

	leaveTimeout = 2 * time.Second
	// A task that ends within firstSave costs two writes in all. Later saves are
	// spaced so that they take at most a tenth of the time.
	firstSave    = 25 * time.Millisecond
	saveInterval = 250 * time.Millisecond
	saveShare    = 10
	// How often a task that another replica runs is read again.
	pollInterval = 100 * time.Millisecond
)
