package p2p

import "time"

const (
	// HandshakeTimeout is how long a peer may take over its first frame.
	HandshakeTimeout = 10 * time.Second
	// WriteTimeout is how long a peer may leave a frame unread.
	WriteTimeout = 30 * time.Second

	answerTimeout   = 30 * time.Second // A provider may have to start a command.
	dialTimeout     = 3 * time.Second  // For each way to a peer.
	lookupTimeout   = 5 * time.Second
	announceTimeout = 10 * time.Second
	announceEvery   = 10 * time.Minute // Well within the hour of a relay reservation.
	firstRetry      = 100 * time.Millisecond
	lastRetry       = 2 * time.Second
	// A token can outrun the snapshot that holds its key.
	newKeyWait = time.Second
	// Timers stand still while a machine sleeps, so a guard looks at the clock this often.
	guardPoll    = 500 * time.Millisecond
	maxEventLead = 5 * time.Minute
	// Asking at half of what is left of a token's life would otherwise never pause at its end.
	minRenewPause = 200 * time.Millisecond

	maxReplacedTokens = 16      // Of one call, besides its first, that have not yet expired.
	maxRenewalBytes   = 4 << 20 // Of the renewals that a node remembers for calls on their way.

	maxProviders      = 64
	maxRemembered     = 1024 // Services whose last provider is kept.
	maxEarlyBans      = 10_000
	maxEventBytes     = 4096
	maxOpenCalls      = 256 // On one MCP stream.
	maxNotices        = 2 * maxOpenCalls
	maxErrorBytes     = 600
	maxHeaderBytes    = 128 << 10 // The largest token takes 84 KiB.
	maxBodyBytes      = 16 << 20
	maxConnections    = 4096
	maxConnsPerIP     = 256
	maxStreams        = 16384
	maxStreamsPerPeer = 512 // Of one protocol, each way.
)
