package iamcache_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/iamcache"
)

// regime knows every credential but "bad", and allows every capability but mcp.
type regime struct {
	iam.Regime
	ttl, life                       time.Duration
	before                          func() error
	authentications, checks, claims atomic.Int64
}

func (r *regime) Authenticate(_ context.Context, credential string) (who iam.Identity, err error) {
	if r.authentications.Add(1); r.before != nil {
		err = r.before()
	}
	if credential == "bad" {
		return who, iam.ErrAuthFailure
	}
	if who.Handle = credential; r.life != 0 {
		who.Expires = time.Now().Add(r.life)
	}
	return who, err
}

func (r *regime) Authorise(ctx context.Context, who iam.Identity, check iam.Check) (iam.Decision, error) {
	decisions, err := r.AuthoriseMany(ctx, who, []iam.Check{check})
	return decisions[0], err
}

func (r *regime) AuthoriseMany(_ context.Context, _ iam.Identity, checks []iam.Check) (decisions []iam.Decision, err error) {
	if r.checks.Add(1); r.before != nil {
		err = r.before()
	}
	for _, check := range checks {
		decisions = append(decisions, iam.Decision{Allow: check.Capability != iam.CapMCP, TTLSeconds: int(r.ttl.Seconds())})
	}
	return decisions, err
}

func (r *regime) Attest(_ context.Context, who iam.Identity, _ []iam.Resource) (identity.Claims, error) {
	r.claims.Add(1)
	return identity.Claims{Subject: who.Handle}, nil
}

var useAgent = iam.Check{Capability: iam.CapAgent, Resource: iam.Resource{Workspace: "default", Flow: "echo"}}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// keptFor returns how long ask goes without adding to calls. Time in the bubble is not real.
func keptFor(calls *atomic.Int64, ask func()) time.Duration {
	ask()
	began, before := time.Now(), calls.Load()
	for ask(); calls.Load() == before && time.Since(began) < time.Hour; ask() {
		time.Sleep(time.Second)
	}
	return time.Since(began)
}

func TestHowLongAnAnswerIsKept(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		ttl, life, ceiling   time.Duration
		check                iam.Check
		identity, itsVerdict time.Duration
	}{
		"the regime's TTL":        {ttl: 10 * s, ceiling: 60 * s, check: useAgent, identity: 60 * s, itsVerdict: 10 * s},
		"the ceiling":             {ttl: 900 * s, ceiling: 20 * s, check: useAgent, identity: 20 * s, itsVerdict: 20 * s},
		"the credential's expiry": {ttl: 60 * s, life: 5 * s, ceiling: 60 * s, check: useAgent, identity: 5 * s, itsVerdict: 5 * s},
		"a denial":                {ttl: 60 * s, ceiling: 60 * s, check: iam.Check{Capability: iam.CapMCP}, identity: 60 * s, itsVerdict: 3 * s},
		"no TTL":                  {ceiling: 60 * s, check: useAgent, identity: 60 * s},
		"no cache":                {ttl: 60 * s, ceiling: -1, check: useAgent},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := &regime{ttl: c.ttl, life: c.life}
			cache := iamcache.New(r, c.ceiling, time.Now)
			var who *iamcache.Caller
			if got := keptFor(&r.authentications, func() { who = must(cache.Authenticate(t.Context(), "key")) }); got != c.identity {
				t.Errorf("%s: the identity was kept for %s", name, got)
			}
			if got := keptFor(&r.claims, func() {
				must(cache.Attest(t.Context(), who, []iam.Resource{useAgent.Resource}, must(cache.Authorise(t.Context(), who, c.check))))
				time.Sleep(time.Nanosecond)
			}).Truncate(s); got != c.itsVerdict {
				t.Errorf("%s: the verdict and its claims were kept for %s", name, got)
			}
		})
	}
}

func TestARefusalIsKeptBrieflyAndAFaultNever(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &regime{ttl: time.Minute}
		cache := iamcache.New(r, time.Minute, time.Now)
		if got := keptFor(&r.authentications, func() {
			if _, err := cache.Authenticate(t.Context(), "bad"); !errors.Is(err, iam.ErrAuthFailure) {
				t.Errorf("got %v", err)
			}
		}); got != 3*time.Second {
			t.Errorf("a refusal was kept for %s", got)
		}
		who := must(cache.Authenticate(t.Context(), "key"))
		for want, fault := range map[string]func() error{
			"down":     func() error { return errors.New("down") },
			"panicked": func() error { panic("oops") },
			"deadline": func() error { time.Sleep(7 * time.Second); return nil },
		} {
			r := &regime{ttl: time.Minute, before: fault}
			cache := iamcache.New(r, time.Minute, time.Now)
			for range 2 {
				if verdict, err := cache.Authorise(t.Context(), who, useAgent); verdict.Allow || err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("%s: got %+v, %v", want, verdict, err)
				}
			}
			if time.Sleep(time.Minute); r.checks.Load() != 2 {
				t.Errorf("%s was kept", want)
			}
		}
	})
}

func TestConcurrentMissesMakeOneCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &regime{before: func() error { time.Sleep(time.Second); return nil }}
		cache := iamcache.New(r, time.Minute, time.Now)
		impatient, leave := context.WithCancel(t.Context())
		var callers sync.WaitGroup
		callers.Go(func() { _, _ = cache.Authenticate(impatient, "key") })
		synctest.Wait()
		for range 100 {
			callers.Go(func() { must(cache.Authenticate(t.Context(), "key")) })
		}
		leave()
		if callers.Wait(); r.authentications.Load() != 1 {
			t.Errorf("the regime was asked %d times", r.authentications.Load())
		}
	})
}

func TestAnAnswerOnItsWayDuringAFlushIsNotKept(t *testing.T) {
	r := &regime{}
	cache := iamcache.New(r, time.Minute, time.Now)
	r.before = sync.OnceValue(func() error { cache.Flush(); return nil })
	for range 3 {
		must(cache.Authenticate(t.Context(), "key"))
	}
	if r.authentications.Load() != 2 {
		t.Errorf("the regime was asked %d times", r.authentications.Load())
	}
}

func TestEveryArgumentIsPartOfTheKey(t *testing.T) {
	r := &regime{ttl: time.Minute}
	cache := iamcache.New(r, time.Minute, time.Now)
	questions := [][]iam.Check{
		{useAgent}, {useAgent, useAgent}, {{Capability: iam.CapTasksAll, Resource: useAgent.Resource}},
		{{Capability: iam.CapAgent, Resource: iam.Resource{Workspace: "defaulte", Flow: "cho"}}},
		{{Parameters: map[string]string{"a": "bc"}}}, {{Parameters: map[string]string{"ab": "c"}}},
	}
	for _, credential := range []string{"one", "two", "one"} {
		for _, checks := range questions {
			must(cache.Authorise(t.Context(), must(cache.Authenticate(t.Context(), credential)), checks...))
		}
	}
	if r.checks.Load() != 12 {
		t.Errorf("the regime was asked %d times, want 12", r.checks.Load())
	}
	if must(cache.Authorise(t.Context(), must(cache.Authenticate(t.Context(), "one")), useAgent, iam.Check{Capability: iam.CapMCP})).Allow {
		t.Error("one deny did not deny the request")
	}
}

// BenchmarkCached takes turns with one ES256 verification, so that load on the
// machine weighs on both alike.
func BenchmarkCached(b *testing.B) {
	cache := iamcache.New(&regime{ttl: time.Minute}, time.Minute, time.Now)
	key, credential := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), strings.Repeat("c", 600) // As long as an access token.
	signature := must(jwt.SigningMethodES256.Sign(credential, key))
	const batch = 20
	var ours, theirs time.Duration
	for b.Loop() {
		began := time.Now()
		for range batch {
			if !must(cache.Authorise(b.Context(), must(cache.Authenticate(b.Context(), credential)), useAgent)).Allow {
				b.Fatal("denied")
			}
		}
		middle := time.Now()
		if err := jwt.SigningMethodES256.Verify(credential, signature, &key.PublicKey); err != nil {
			b.Fatal(err)
		}
		ours, theirs = ours+middle.Sub(began), theirs+time.Since(middle)
	}
	b.ReportMetric(float64(ours)/batch/float64(b.N), "cached-ns")
	b.ReportMetric(float64(ours)/batch/float64(theirs), "ratio")
}
