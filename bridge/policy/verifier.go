package policy

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/internal/memo"
)

// Verifier checks Biscuits offline. It is safe for concurrent use and starts no
// goroutine. It remembers acceptances, but none beyond [Decision.Until] or a new view.
type Verifier struct {
	now     func() time.Time
	view    atomic.Pointer[view]
	tokens  *memo.Map[string, *token]
	slots   chan struct{}
	waiting atomic.Int32
}

// NewVerifier returns a verifier with a first view. A nil now is [time.Now].
func NewVerifier(first View, now func() time.Time) (*Verifier, error) {
	if now == nil {
		now = time.Now
	}
	v := &Verifier{now: now, tokens: memo.New[string, *token](cacheBytes), slots: make(chan struct{}, 2*runtime.GOMAXPROCS(0))}
	if err := v.SetView(first); err != nil {
		return nil, err
	}
	return v, nil
}

// SetView replaces the view; then [Verifier.Recheck] what is still open. It
// fails only for a key of the wrong length, and then keeps the old view.
func (v *Verifier) SetView(next View) error {
	ready, err := newView(next)
	if err == nil {
		v.view.Store(ready)
	}
	return err
}

// Banned reports whether a peer is banned or revoked, for the connection gate.
func (v *Verifier) Banned(peer string) bool { return v.view.Load().banned(peer, v.now()) }

// Authorize decides whether the peer at the other end of a connection may use a
// service of this node.
func (v *Verifier) Authorize(ctx context.Context, token []byte, peer string, s Service) (*Decision, error) {
	return v.askAbout(ctx, token, question{peer: peer, service: s, purpose: toCall})
}

// CheckProvider decides whether this node may send a request for a service to
// the peer that showed the token. Local attenuation plays no part.
func (v *Verifier) CheckProvider(ctx context.Context, token []byte, peer string, s Service) (*Decision, error) {
	return v.askAbout(ctx, token, question{peer: peer, service: s, purpose: toProvide})
}

// Authenticate checks only that a token is the peer's, current and unrevoked.
// It is for a handshake, and admits to no service.
func (v *Verifier) Authenticate(ctx context.Context, token []byte, peer string) (*Decision, error) {
	return v.askAbout(ctx, token, question{peer: peer, purpose: toConnect})
}

// Recheck asks an earlier question again, under the present view and time. It
// checks no signature, and waits for nothing if neither has moved on. A token
// that is revoked gives [ErrDenied] even once it or its root key has lapsed,
// since what it opened may have been renewed.
func (v *Verifier) Recheck(ctx context.Context, d *Decision) (*Decision, error) {
	current, now := v.view.Load(), v.now()
	if d.stands(current, now) {
		return d, nil
	}
	if refusal := current.revocation(d.token, now); refusal != nil {
		return nil, refusal
	}
	return v.ask(ctx, d.question, d.token)
}

func (v *Verifier) askAbout(ctx context.Context, raw []byte, q question) (*Decision, error) {
	switch {
	case len(raw) == 0:
		return nil, refuse(ErrUnauthenticated, "there is no token")
	case len(raw) > maxTokenBytes:
		return nil, refuse(ErrUnauthenticated, "the token has %d bytes, and the limit is %d", len(raw), maxTokenBytes)
	}
	if q.purpose != toConnect {
		if err := q.service.Validate(); err != nil {
			return nil, refuse(ErrDenied, "%v", err)
		}
	}
	q.token = string(raw)
	return v.ask(ctx, q, nil)
}

// ask takes the token if it is already open.
func (v *Verifier) ask(ctx context.Context, q question, t *token) (*Decision, error) {
	current := v.view.Load()
	if d := current.decisions.Get(q); d.stands(current, v.now()) {
		return d, nil
	}
	if v.Banned(q.peer) {
		return nil, refuse(ErrDenied, "the peer %.80q is banned", q.peer)
	}
	ctx, cancel := context.WithTimeout(ctx, decisionTimeout)
	defer cancel()
	// An open stream does not queue behind strangers, who could otherwise delay
	// its end or bring it about. The node bounds its streams.
	if t == nil {
		if refusal := v.enter(ctx); refusal != nil {
			return nil, refusal
		}
		defer func() { <-v.slots }()
		var refusal *Refusal
		if t, refusal = v.open(q.token); refusal != nil {
			return nil, refusal
		}
	}
	q.token = t.raw // One copy serves every entry.
	for {
		current = v.view.Load()
		d, refusal := current.decide(ctx, q, t, v.now())
		if refusal != nil {
			return nil, refusal
		}
		if v.view.Load() == current { // Or else a ban may have come meanwhile.
			current.decisions.Put(q, d, len(t.raw))
			return d, nil
		}
		if ctx.Err() != nil {
			return nil, refuse(ErrBusy, "the node's view kept changing: try again")
		}
	}
}

func (v *Verifier) enter(ctx context.Context) *Refusal {
	defer v.waiting.Add(-1)
	if v.waiting.Add(1) > maxWaiting {
		return refuse(ErrBusy, "%d requests are waiting: try again", maxWaiting)
	}
	select {
	case v.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return refuse(ErrBusy, "the request waited too long: try again")
	}
}

// open checks a token's signatures once. Whether its root key is still trusted
// is asked in every decision.
func (v *Verifier) open(raw string) (*token, *Refusal) {
	if t := v.tokens.Get(raw); t != nil {
		return t, nil
	}
	t, refusal := open([]byte(raw), v.view.Load().keys)
	if refusal == nil {
		v.tokens.Put(t.raw, t, len(raw))
	}
	return t, refusal
}
