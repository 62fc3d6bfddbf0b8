package policy

import "time"

const (
	// maxTokenBytes leaves room for a service's name in a frame of 64 KiB.
	maxTokenBytes = 63 << 10
	// MaxTaskLifetime bounds a token that is made for a mesh task.
	MaxTaskLifetime = 5 * time.Minute

	maxNameBytes  = 253
	maxClaimBytes = 1024
	maxFacts      = 4000 // Minting takes time by the square of this.
	maxStatements = 1000 // In one list of a file.
	maxWarnings   = 100

	maxAppendedBlocks  = 8
	maxAppendedBytes   = 2048 // Each.
	maxAppendedSymbols = 64
	maxProtoDepth      = 16
	// The signature of a larger authority block is checked before it is parsed.
	maxUncheckedBytes = 4096

	maxWaiting      = 1024
	decisionTimeout = 5 * time.Second // Waiting included.

	cacheBytes = 4 << 20 // Of tokens, in each cache.
)
