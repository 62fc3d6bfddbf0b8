package fair

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"sync"

	"github.com/trustmesh/trustmesh/trustcard"
)

// PropPass is the property of a request that picks its lane. All of an agent's
// callers share one topic, and any of them can claim another's name, so until the
// signature is checked only a secret tells them apart.
const PropPass = "lanePass"

const (
	passBytes, passLength = 16, 22
	maxPassesOfOne        = 256 // one for each instance
	maxPasses             = 1 << 16
)

// Passes makes one caller's passes.
type Passes struct{ secret string }

// NewPasses returns passes that nobody can guess.
func NewPasses() Passes { return Passes{rand.Text()} }

// For differs from agent to agent, so that one cannot use the caller's lane at another.
func (p Passes) For(agent trustcard.Component) string {
	sum := sha256.Sum256([]byte(p.secret + agent.ID()))
	return base64.RawURLEncoding.EncodeToString(sum[:passBytes])
}

// Holders knows whose each pass is. The zero value is ready for concurrent use.
type Holders struct {
	mu     sync.RWMutex
	lanes  map[string]string   // by pass
	passes map[string][]string // by lane, oldest first
}

// Lane names a pass's holder, or is "" for all that have none.
func (h *Holders) Lane(pass string) string {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.lanes[pass]
}

// Learn takes the pass of a request that is proven to come from caller. All of one
// caller's passes lead to one lane, and displace only each other.
func (h *Holders) Learn(pass string, caller trustcard.Component) {
	if len(pass) != passLength || h.Lane(pass) != "" {
		return
	}
	pass, lane := strings.Clone(pass), caller.String()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.lanes == nil || len(h.lanes) >= maxPasses { // Those in use are learnt again.
		h.lanes, h.passes = map[string]string{}, map[string][]string{}
	}
	own := h.passes[lane]
	if len(own) == maxPassesOfOne {
		delete(h.lanes, own[0])
		own = own[1:]
	}
	h.lanes[pass], h.passes[lane] = lane, append(own, pass)
}
