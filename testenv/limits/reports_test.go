package limits_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/reports"
	"github.com/trustmesh/trustmesh/trustcard"
)

// report is a signed refusal report with these entries, padded to a size.
func report(from *identity.Member, entries string, size int) broker.Message {
	sign := func(body string) broker.Message {
		signature := must(from.SignData("trustmesh.refusals", []byte(body)))
		return broker.Message{Topic: from.Namespace().Refusals(from.Component()), Body: []byte(body), Properties: broker.Properties{}.With("signature", signature)}
	}
	body := `{"id":"` + unique() + `","refusals":[` + entries + `]}`
	return sign(body + strings.Repeat(" ", max(0, size-sign(body).Size())))
}

func TestRefusalReports(t *testing.T) {
	const entry = `{"reason":"expired"}`
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{
		brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.Agent, "noisy"), brokertest.Member(trustcard.Agent, "quiet"),
	}})
	began := time.Now() // The gateway's clock stands still, so no share comes back.
	web := callertest.Join(t, b, trustcard.Gateway, "web", identity.Config{Now: func() time.Time { return began }})
	noisy, quiet := callertest.Join(t, b, trustcard.Agent, "noisy", identity.Config{}), callertest.Join(t, b, trustcard.Agent, "quiet", identity.Config{})
	tap := b.Dial(t, brokertest.Tap)
	// hear returns what a gateway takes from some reports. Another component's
	// follows on the same connection, and so marks their end.
	hear := func(t *testing.T, sent ...broker.Message) (heard []reports.Entry) {
		entries := make(chan reports.Entry, 1000)
		defer must(reports.Listen(t.Context(), web.Member, func(e reports.Entry) { entries <- e }))()
		for _, m := range append(sent, report(quiet.Member, entry, 0)) {
			check(t, tap.Publish(t.Context(), m))
		}
		for e := brokertest.Next(t, entries); e.Component != quiet.Component(); e = brokertest.Next(t, entries) {
			heard = append(heard, e)
		}
		return heard
	}
	for _, m := range []callertest.Member{noisy, quiet} { // So that no report waits for a card.
		signature := must(m.SignData("test", nil))
		brokertest.Until(t, "the gateway has the card", func() bool {
			web.Registry().Sync(t.Context(), m.Component())
			_, err := web.VerifyData("test", m.Component(), nil, signature)
			return err == nil
		})
	}
	all := func(want int, heard []reports.Entry) error {
		if len(heard) != want {
			return fmt.Errorf("%d entries were heard", len(heard))
		}
		return nil
	}
	limittest.Run(t, limittest.Allocated,
		limit{What: "A refusal report", Refusal: "0 entries", Try: func(t *testing.T, n int) error { return all(1, hear(t, report(noisy.Member, entry, n))) }},
		limit{What: "Entries in a refusal report", Refusal: "0 entries", Try: func(t *testing.T, n int) error {
			return all(n, hear(t, report(noisy.Member, list(n, entry, ","), 0)))
		}},
		limit{What: "Refusal reports from one component at once", Refusal: "100 entries", Wastes: 64, Try: func(t *testing.T, n int) error {
			sent := make([]broker.Message, n)
			for i := range sent {
				sent[i] = report(noisy.Member, entry, 0)
			}
			return all(n, hear(t, sent...))
		}},
		limit{What: "A refusal's detail", Refusal: "…", Try: func(t *testing.T, n int) error {
			return holds(letters(n))(hear(t, report(noisy.Member, `{"detail":"`+letters(n)+`"}`, 0))[0].Detail, nil)
		}},
		limit{What: "Refusals that a gateway lists", Refusal: "500 entries", Try: func(_ *testing.T, n int) error {
			var book reports.Book
			book.Add(reports.Entry{Component: quiet.Component()})
			for i := range n - 1 {
				book.Add(reports.Entry{Component: noisy.Component(), Refusal: reports.Refusal{Detail: strconv.Itoa(i)}})
			}
			if listed := book.Recent(); listed[len(listed)-1].Component != quiet.Component() {
				return errors.New("the quiet component lost its entry")
			}
			return all(n, book.Recent())
		}},
	)
}
