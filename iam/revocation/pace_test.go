package revocation

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/revwire"
)

func TestOnlyACrowdWithoutAListIsKeptWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var to audience
		waits := func(asks int, held string) time.Duration {
			for range asks {
				to.note(broker.Message{Properties: broker.Properties{}.With(revwire.PropHeld, held)})
			}
			began := time.Now()
			for to.mustWait() {
				time.Sleep(time.Second)
			}
			to.pace(to.take())
			return time.Since(began)
		}
		for i, round := range []struct {
			asks    int
			held    string
			seconds time.Duration
		}{{16, "", 0}, {17, "", 0}, {17, "", 2}, {17, "", 4}, {17, "", 8}, {17, "", 8}, {17, "iam/1", 0}, {1, "", 8}, {1, "", 0}} {
			if got := waits(round.asks, round.held); got != round.seconds*time.Second {
				t.Errorf("round %d waited %s, want %d s", i, got, round.seconds)
			}
		}
	})
}
