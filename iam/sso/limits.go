package sso

import "time"

const (
	defaultAccessTokenTTL = time.Hour
	// pendingTTL is how long a user may take at the provider.
	pendingTTL = 10 * time.Minute
	// exchangeTTL is how long a command line may take to trade its code.
	exchangeTTL = time.Minute

	// warmUp is how long after a start other gateways' cards may be on their way.
	warmUp = 5 * time.Second

	maxCredentialBytes = 32 << 10
	maxParameterBytes  = 256 // of a command line's state or address

	providerTimeout        = 10 * time.Second
	maxProviderConnections = 32
	maxAnswerBytes         = 1 << 20

	// fetchCooldown is the least time between two fetches of one document, so that
	// made-up key ids cannot turn the gateway on its provider.
	fetchCooldown = 5 * time.Second
	// A document is fetched again when it is stale. While the provider is down it
	// still serves, until it is dead.
	staleAfter = 15 * time.Minute
	deadAfter  = 24 * time.Hour
)
