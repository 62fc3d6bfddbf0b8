package gateway

import "time"

const (
	headerTimeout       = 10 * time.Second
	idleTimeout         = 2 * time.Minute
	maxHeaderBytes      = 64 << 10
	regimeTimeout       = 6 * time.Second
	defaultDrainTimeout = 10 * time.Second
)
