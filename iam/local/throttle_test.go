package local

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
)

func withType(err error) error {
	if refusal, ok := errors.AsType[*iam.Error](err); ok {
		return fmt.Errorf("%s: %w", refusal.Type, err)
	}
	return err
}

func TestTheDocumentedLimitsOfLogins(t *testing.T) {
	r := brokertest.Must(Open(t.Context(), Config{
		Database: filepath.Join(t.TempDir(), "iam.db"), BootstrapToken: newKey(), Now: func() time.Time { return time.Unix(2e9, 0) },
	}))
	defer func() { _ = r.Close() }()
	r.HashCheaply()
	guesses := func(who func(i int) (username, remote string)) func(*testing.T, int) error {
		return func(t *testing.T, n int) (refusal error) {
			r.byUsername, r.byRemote = newThrottle(usernameBurst, usernameInterval), newThrottle(remoteBurst, remoteInterval)
			for i := range n {
				username, remote := who(i)
				if _, refusal = r.guess(t.Context(), username, "guess", remote); errors.Is(refusal, iam.ErrAuthFailure) {
					refusal = nil
				}
			}
			return withType(refusal)
		}
	}
	limittest.Run(t, limittest.Allocated,
		limittest.Limit{What: "Failed logins for a username, known or not", Try: guesses(func(i int) (string, string) { return "admin", fmt.Sprint("192.0.2.", i) })},
		limittest.Limit{What: "Failed logins from an address, or an IPv6 /64", Try: guesses(func(i int) (string, string) {
			return fmt.Sprint("user", i), fmt.Sprint("2001:db8::", i)
		})},
		limittest.Limit{What: "Passwords waiting to be hashed", Try: func(t *testing.T, n int) (refusal error) {
			h, results := r.hasher, make(chan error, n)
			for range cap(h.running) {
				h.admitted <- struct{}{}
				h.running <- struct{}{}
			}
			for range n {
				go func() {
					_, err := h.hashNew(t.Context(), "correct horse")
					results <- err
				}()
			}
			brokertest.Until(t, "each waits or is refused", func() bool { return len(h.admitted)-cap(h.running)+len(results) == n })
			for range cap(h.running) {
				<-h.running
				<-h.admitted
			}
			for range n {
				if err := <-results; err != nil {
					refusal = err
				}
			}
			return withType(refusal)
		}},
	)
}
