// Package iamcache stands between a gateway and its regime. It keeps answers for
// a bounded time, makes one call for any number of concurrent misses, and
// returns on time even if the regime does not. It never keeps a fault, and never
// answers from an entry that has lapsed.
package iamcache

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	// DefaultCeiling is the longest that any answer is kept.
	DefaultCeiling = time.Minute
	refusalTTL     = 3 * time.Second
	regimeTimeout  = 6 * time.Second

	maxCredentialBytes = 64 << 10
	// For each kind of answer. Refusals have their own room, so that a flood of
	// them pushes out nothing else.
	maxBytes        = 32 << 20
	maxRefusalBytes = 4 << 20
	entryOverhead   = 256
)

// Cache is safe for concurrent use.
type Cache struct {
	regime  iam.Regime
	ceiling time.Duration
	now     func() time.Time
	// generation is part of every key, so that an answer that was on its way
	// during a flush is never used after it.
	generation atomic.Uint64

	callers  *shelf[*Caller]
	verdicts *shelf[bool]
	claims   *shelf[identity.Claims]
}

// New returns a cache that keeps nothing for longer than ceiling.
func New(regime iam.Regime, ceiling time.Duration, now func() time.Time) *Cache {
	return &Cache{
		regime: regime, ceiling: ceiling, now: now,
		callers: newShelf[*Caller](now), verdicts: newShelf[bool](now), claims: newShelf[identity.Claims](now),
	}
}

// Flush forgets everything.
func (c *Cache) Flush() { c.generation.Add(1) }

// Caller is an authenticated caller. Do not change it.
type Caller struct {
	iam.Identity
	// Claims say who the user is, and grant nothing.
	Claims identity.Claims
	// Attested is false for someone for whom the regime would sign nothing.
	Attested bool

	digest [sha256.Size]byte
}

// until bounds a lifetime by the ceiling and by the credential's own. It counts
// from before the call, so a slow answer is not kept for longer.
func (c *Cache) until(asked time.Time, who iam.Identity, ttl time.Duration) time.Time {
	until := asked.Add(min(ttl, c.ceiling))
	if !who.Expires.IsZero() && who.Expires.Before(until) {
		return who.Expires
	}
	return until
}

// Authenticate returns whose credential it is, or an error that wraps
// [iam.ErrAuthFailure]. Any other error means that nobody could tell.
func (c *Cache) Authenticate(ctx context.Context, credential string) (*Caller, error) {
	if len(credential) > maxCredentialBytes {
		return nil, fmt.Errorf("%w: the credential has more than %d bytes", iam.ErrAuthFailure, maxCredentialBytes)
	}
	found, err := c.callers.get(ctx, c.key(nil).text(credential).sum(), func(ctx context.Context) (e entry[*Caller], err error) {
		asked := c.now()
		e.value, err = c.identify(ctx, credential)
		if errors.Is(err, iam.ErrAuthFailure) {
			return entry[*Caller]{refusal: err, until: c.until(asked, iam.Identity{}, refusalTTL), size: len(err.Error())}, nil
		} else if err != nil {
			return e, err
		}
		if e.until = c.until(asked, e.value.Identity, c.ceiling); !e.value.Attested {
			e.until = c.until(asked, e.value.Identity, refusalTTL)
		}
		text, err := strictjson.Marshal(e.value.Identity)
		e.value.digest, e.size = sha256.Sum256(text), 2*len(text)+claimsSize(e.value.Claims)
		return e, err
	})
	return found.value, err
}

func (c *Cache) identify(ctx context.Context, credential string) (*Caller, error) {
	who, err := c.regime.Authenticate(ctx, credential)
	if err != nil {
		return nil, err
	}
	if !who.Expires.IsZero() && !who.Expires.After(c.now()) {
		return nil, fmt.Errorf("%w: the credential has expired", iam.ErrAuthFailure)
	}
	caller := &Caller{Identity: who}
	caller.Claims, err = c.attest(ctx, who, nil)
	if caller.Attested = err == nil; errors.Is(err, iam.ErrDenied) {
		if caller.Claims, err = (identity.Claims{}), nil; who.User != nil {
			caller.Claims = who.User.Claims
		}
	}
	return caller, err
}

func (c *Cache) attest(ctx context.Context, who iam.Identity, flows []iam.Resource) (identity.Claims, error) {
	claims, err := c.regime.Attest(ctx, who, flows)
	if err == nil && claims.Subject == "" {
		err = errors.New("the regime attested a user with no id")
	}
	return claims, err
}

// Verdict is a decision, and how long it holds.
type Verdict struct {
	Allow bool
	until time.Time
}

// Authorise decides checks in one round trip. One deny denies them all.
func (c *Cache) Authorise(ctx context.Context, who *Caller, checks ...iam.Check) (Verdict, error) {
	key := c.key(who)
	for _, check := range checks {
		key = key.text(string(check.Capability)).resource(check.Resource).number(uint64(len(check.Parameters)))
		for _, name := range slices.Sorted(maps.Keys(check.Parameters)) {
			key = key.text(name).text(check.Parameters[name])
		}
	}
	found, err := c.verdicts.get(ctx, key.sum(), func(ctx context.Context) (e entry[bool], err error) {
		asked, ttl := c.now(), c.ceiling
		decisions, err := c.decide(ctx, who.Identity, checks)
		e.value = err == nil
		for _, d := range decisions {
			e.value, ttl = e.value && d.Allow, min(ttl, time.Duration(min(max(d.TTLSeconds, 0), 1<<30))*time.Second)
		}
		if !e.value {
			ttl = min(ttl, refusalTTL)
		}
		e.until = c.until(asked, who.Identity, ttl)
		return e, err
	})
	return Verdict{found.value, found.until}, err
}

func (c *Cache) decide(ctx context.Context, who iam.Identity, checks []iam.Check) ([]iam.Decision, error) {
	if len(checks) == 1 {
		decision, err := c.regime.Authorise(ctx, who, checks[0])
		return []iam.Decision{decision}, err
	}
	decisions, err := c.regime.AuthoriseMany(ctx, who, checks)
	if err == nil && (len(decisions) != len(checks) || len(checks) == 0) {
		err = fmt.Errorf("the regime gave %d decisions for %d checks", len(decisions), len(checks))
	}
	return decisions, err
}

// Attest returns the claims for a user's token. They are kept only as long as
// the verdict that allowed the task, so that the two never disagree.
func (c *Cache) Attest(ctx context.Context, who *Caller, flows []iam.Resource, allowed Verdict) (identity.Claims, error) {
	key := c.key(who).number(uint64(allowed.until.UnixNano()))
	for _, flow := range flows {
		key = key.resource(flow)
	}
	found, err := c.claims.get(ctx, key.sum(), func(ctx context.Context) (entry[identity.Claims], error) {
		claims, err := c.attest(ctx, who.Identity, flows)
		return entry[identity.Claims]{value: claims, until: allowed.until, size: claimsSize(claims)}, err
	})
	return found.value, err
}

// Manage is never cached. who is nil for an operation that needs no credential.
func (c *Cache) Manage(ctx context.Context, who *Caller, operation string, body json.RawMessage) (json.RawMessage, error) {
	if who == nil {
		who = &Caller{}
	}
	return bounded(ctx, func(ctx context.Context) (json.RawMessage, error) {
		return c.regime.Manage(ctx, who.Identity, operation, body)
	})
}

func claimsSize(c identity.Claims) int {
	size := len(c.Subject) + len(c.IdP) + len(c.Name) + len(c.Email)
	for _, text := range slices.Concat(c.Roles, c.Groups, c.Scopes) {
		size += len(text) + 16
	}
	return size
}

// material is what a key is the hash of. Each text has its length before it, so
// no two lists of arguments give the same bytes.
type material []byte

func (c *Cache) key(who *Caller) material {
	m := make(material, 0, 160).number(c.generation.Load())
	if who != nil {
		m = append(m, who.digest[:]...)
	}
	return m
}

func (m material) number(n uint64) material         { return binary.AppendUvarint(m, n) }
func (m material) text(s string) material           { return append(m.number(uint64(len(s))), s...) }
func (m material) resource(r iam.Resource) material { return m.text(r.Workspace).text(r.Flow) }
func (m material) sum() digest                      { return sha256.Sum256(m) }
