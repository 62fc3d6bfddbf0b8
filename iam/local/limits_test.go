package local

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/argon2"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// HashCheaply spares the processors in tests that log in often.
func (r *Regime) HashCheaply() { r.hasher.kib = 8 }

func TestAStoredHashCostsWhatItSays(t *testing.T) {
	stored := brokertest.Must(openStill(t).hasher.hashNew(t.Context(), "correct horse"))
	encodedSalt, _, _ := strings.Cut(strings.TrimPrefix(stored, hashHeader), "$")
	salt := brokertest.Must(base64.RawStdEncoding.DecodeString(encodedSalt))
	sum := base64.RawStdEncoding.EncodeToString(argon2.IDKey([]byte("correct horse"), salt, 2, 19456, 1, 32))
	if want := "$argon2id$v=19$m=19456,t=2,p=1$" + encodedSalt + "$" + sum; stored != want || len(salt) != 16 {
		t.Errorf("got %s, want %s", stored, want)
	}
}

func openStill(t *testing.T) *Regime {
	t.Parallel()
	r := brokertest.Must(Open(t.Context(), Config{
		Database: filepath.Join(t.TempDir(), "iam.db"), BootstrapToken: newKey(), Now: func() time.Time { return time.Unix(2e9, 0) },
	}))
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func rateLimited(err error, words string) bool {
	refusal, ok := errors.AsType[*iam.Error](err)
	return ok && refusal.Type == iam.RateLimited && strings.Contains(refusal.Message, words)
}

// The users are unknown, so this also shows that they wait for a hash like any other.
func TestABurstOfLoginsWaitsInABoundedQueue(t *testing.T) {
	r := openStill(t)
	for range cap(r.hasher.running) {
		r.hasher.running <- struct{}{}
	}
	ctx, cancel := context.WithCancel(t.Context())
	var waiting sync.WaitGroup
	for i := range cap(r.hasher.admitted) {
		waiting.Go(func() {
			if _, err := r.guess(ctx, fmt.Sprint("user", i), "guess", "192.0.2.1"); !errors.Is(err, context.Canceled) {
				t.Errorf("a login did not wait for its turn: %v", err)
			}
		})
	}
	brokertest.Until(t, "the queue is full", func() bool { return len(r.hasher.admitted) == cap(r.hasher.admitted) })
	for range 2 * usernameBurst {
		if _, err := r.guess(ctx, "late", "guess", "192.0.2.2"); !rateLimited(err, "passwords are being checked") {
			t.Errorf("past the queue: %v", err)
		}
	}
	cancel()
	waiting.Wait()
	<-r.hasher.running
	if _, err := r.guess(t.Context(), "late", "guess", "192.0.2.2"); !errors.Is(err, iam.ErrAuthFailure) {
		t.Errorf("after the burst: %v", err)
	}
}

func TestOneNetworkIsThrottledAcrossUsernames(t *testing.T) {
	r := openStill(t)
	for range remoteBurst - 1 {
		r.byRemote.take(network("2001:db8::1"), r.now())
	}
	if _, err := r.guess(t.Context(), "a", "guess", "2001:db8::2"); !errors.Is(err, iam.ErrAuthFailure) {
		t.Errorf("the last attempt: %v", err)
	}
	if _, err := r.guess(t.Context(), "b", "guess", "2001:db8::3"); !rateLimited(err, "failed logins") {
		t.Errorf("one more: %v", err)
	}
	if network("2001:db8:0:1::1") == network("2001:db8::1") || network("::ffff:192.0.2.1") != "192.0.2.1" {
		t.Error("networks are told apart wrongly")
	}
	earlier := r.now().Add(-time.Hour)
	if wait := r.byRemote.take(network("2001:db8::1"), earlier); wait > remoteInterval {
		t.Errorf("a clock that stepped back means a wait of %s", wait)
	}
}
