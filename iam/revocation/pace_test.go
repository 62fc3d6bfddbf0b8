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
		ask := func(asks int, held string) {
			for range asks {
				to.note(broker.Message{Properties: broker.Properties{}.With(revwire.PropHeld, held)})
			}
		}
		for i, round := range []struct {
			asks    int
			seconds time.Duration
		}{{16, 0}, {17, 0}, {17, 2}, {17, 4}, {17, 8}, {1, 8}, {1, 0}, {150, 0}, {1, 6}} {
			ask(round.asks, "")
			began := time.Now()
			for {
				ask(2, "iam/1")
				due, more := to.take()
				want := askers{lacking: round.asks, serving: 2}
				if more {
					want = askers{serving: 2, held: "iam/1"}
				}
				if due != want {
					t.Fatalf("round %d answers %+v, want %+v", i, due, want)
				}
				if !more {
					break
				}
				time.Sleep(time.Second)
			}
			if got := time.Since(began); got != round.seconds*time.Second {
				t.Errorf("round %d waited %s, want %d s", i, got, round.seconds)
			}
		}
		ask(1, "iam/1")
		ask(2, "iam/2")
		if due, _ := to.take(); due.held != "" {
			t.Errorf("those with different lists count as holding %s", due.held)
		}
	})
}
