package fair_test

import (
	"fmt"
	"slices"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/fair"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/routines"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAFloodDelaysAndDisplacesOnlyItself(t *testing.T) {
	const size, room = 10 << 10, 6
	busy, gate, handled := make(chan struct{}), make(chan struct{}), make(chan string, 100)
	q := fair.Start(1, room*(size+512), func(m broker.Message) {
		if m.Body == nil {
			close(busy)
			<-gate
		} else {
			handled <- m.Properties.Get("name")
		}
	})
	defer q.Close()
	q.Put("first", broker.Message{})
	<-busy
	drops := 0
	put := func(lane string, i, size int) {
		if q.Put(lane, broker.Message{Body: make([]byte, size), Properties: broker.Properties{}.With("name", fmt.Sprint(lane, i))}) {
			drops++
		}
	}
	put("huge", 0, 10*room*size)
	put("early", 0, size)
	for i := range 1000 {
		if put("flood", i, size); i == 500 {
			put("late", 0, size)
		}
	}
	put("late", 1, size)
	close(gate)
	want, got := []string{"early0", "flood997", "late0", "flood998", "late1", "flood999"}, []string{}
	for range want {
		got = append(got, <-handled)
	}
	if !slices.Equal(got, want) || drops != 1004-room {
		t.Errorf("%d were dropped, and these were handled: %v", drops, got)
	}
}

func TestWhatMayWait(t *testing.T) {
	body := make([]byte, 1<<20)
	limittest.Run(t, limittest.Allocated, limittest.Limit{
		What: "Requests waiting to be checked, at one replica", Slack: 64 << 10, Refusal: "oldest was dropped",
		Try: func(t *testing.T, n int) error {
			group, handled := routines.NewGroup(t.Context()), make(chan bool)
			defer group.Stop()
			core, lines := observer.New(zap.WarnLevel)
			gate := make(chan struct{})
			put := fair.Serve(group, zap.New(core), 1, func(m broker.Message) {
				select {
				case handled <- m.Body == nil:
					<-gate
				case <-group.Context().Done():
				}
			})
			put("", broker.Message{})
			<-handled // The worker is busy from here on.
			for left := n; left > 0; left -= len(body) {
				put("", broker.Message{Body: body[:min(left, len(body))]})
			}
			put("", broker.Message{})
			close(gate)
			kept := 0
			for !<-handled {
				kept++
			}
			if kept < (n+len(body)-1)/len(body) {
				return fmt.Errorf("%d were kept: %v", kept, lines.All())
			}
			return nil
		},
	})
}

func TestACallersPassesLeadToOneLaneAndDisplaceNoOthers(t *testing.T) {
	web, rogue, echo := callertest.Agent("web"), callertest.Agent("rogue"), callertest.Agent("echo")
	var holders fair.Holders
	passes, first, last := fair.NewPasses(), fair.NewPasses().For(echo), ""
	holders.Learn(passes.For(echo), web)
	holders.Learn(passes.For(echo), rogue)
	holders.Learn(first, rogue)
	for range 100_000 {
		last = fair.NewPasses().For(echo)
		holders.Learn(last, rogue)
	}
	holders.Learn("", rogue)
	for pass, want := range map[string]string{passes.For(echo): web.String(), passes.For(rogue): "", first: "", last: rogue.String(), "": ""} {
		if got := holders.Lane(pass); got != want {
			t.Errorf("the pass %q leads to %q, want %q", pass, got, want)
		}
	}
}
