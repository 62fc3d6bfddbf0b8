package policy

import (
	"fmt"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/limittest"
)

// It queues without Authorize, whose time-out a busy machine would reach first.
func TestTheDocumentedLimitOfWaitingDecisions(t *testing.T) {
	w := newWorld(t, "", "")
	limittest.Run(t, limittest.Allocated, limittest.Limit{What: "Decisions waiting at a node", Try: func(t *testing.T, n int) (err error) {
		for range cap(w.slots) {
			w.slots <- struct{}{}
		}
		results := make(chan *Refusal, n)
		for range n {
			go func() {
				refusal := w.enter(t.Context())
				if refusal == nil {
					<-w.slots
				}
				results <- refusal
			}()
		}
		for len(results) < n-maxWaiting || int(w.waiting.Load())+len(results) < n {
			time.Sleep(time.Millisecond)
		}
		for range cap(w.slots) {
			<-w.slots
		}
		for range n {
			if refusal := <-results; refusal != nil {
				err = fmt.Errorf("%d %w", HTTPStatus(refusal), refusal)
			}
		}
		w.allows(w.mint(ada), warehouse)
		return err
	}})
}
