package local

import "time"

const (
	decisionTTLSeconds = 60
	defaultLoginTTL    = time.Hour
	maxLoginTTL        = 24 * time.Hour

	minBootstrapBytes  = 20
	maxCredentialBytes = 4 << 10
	maxBodyBytes       = 64 << 10
	maxTextBytes       = 256
	maxLinkBytes       = 1 << 10 // of a sub and its idp
	minPasswordRunes   = 8
	maxPasswordBytes   = 1 << 10

	maxKeysPerUser = 100
	maxWorkspaces  = 10_000
	maxUsersInPage = 5_000

	// Past this many agents, an admin's token holds one pattern.
	maxListedFlows = 200
	// Anyone else's lists what fits beside the other claims in 32 KiB of base64.
	maxScopeBytes = 16 << 10

	// Argon2id as OWASP advises. Hashing never holds more than maxHashing * argonKiB.
	argonKiB, argonPasses = 19 << 10, 2
	maxHashing            = 4
	maxHashQueue          = 64

	// Failed logins: so many at once, and then one more for each interval.
	usernameBurst, usernameInterval = 10, 30 * time.Second
	remoteBurst, remoteInterval     = 100, time.Second
	throttleBuckets                 = 1 << 16

	outboxInterval = 2 * time.Second
	// Until then a revocation is left to the request that queued it.
	outboxGrace = 6 * time.Second
	outboxBatch = 1000
)
