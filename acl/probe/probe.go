// Package probe tests a running broker's ACLs. It logs in as each component and
// tries what must and must not work, judged by delivery to a second connection.
// Start with [Run].
//
// It sends only markers: a line of text that is no card, list or request.
// Running components refuse them, and log that.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	// Each meeting has two connections, and Solace's smallest tier allows 100.
	parallelMeetings = 24
	defaultPatience  = 10 * time.Second
	resendEvery      = 500 * time.Millisecond
	// Messages on different subscriptions may overtake each other by a little.
	grace = 50 * time.Millisecond

	reloadFix = "load what `trustmesh acl compile` writes; `trustmesh acl audit` names the rule at fault"
)

// Config says what to probe.
type Config struct {
	Mesh acl.Mesh
	// Dial logs in as a component, on a new connection each time. If ctx ends
	// first, its error must wrap that of ctx.
	Dial func(ctx context.Context, as trustcard.Component) (broker.Conn, error)
	// Streams names JetStream streams to try direct gets on.
	Streams []string
	// Patience is how long a login or a marker may take. The default is 10 s.
	Patience time.Duration
}

// Report is what a probe saw.
type Report struct {
	// Logins counts the components that logged in, and Checks what they tried.
	Logins   int             `json:"logins"`
	Checks   int             `json:"checks"`
	Findings []audit.Finding `json:"findings"`
}

type prober struct {
	Config
	mu     sync.Mutex
	report Report
}

// Run probes the broker. It fails only if it cannot reach it, or ctx ends: a
// login that does not work is a finding.
func Run(ctx context.Context, cfg Config) (Report, error) {
	grants, err := cfg.Mesh.Grants()
	if err != nil {
		return Report{}, err
	}
	for _, name := range cfg.Streams {
		if !streamName.MatchString(name) {
			return Report{}, fmt.Errorf("the stream %.70q: use letters, digits, '_' and '-'", name)
		}
	}
	cfg.Patience = cmp.Or(cfg.Patience, defaultPatience)
	p := &prober{Config: cfg, report: Report{Findings: []audit.Finding{}}}
	if grants, err = p.loggedIn(ctx, grants); err != nil {
		return Report{}, err
	}
	if err := each(ctx, plan(cfg.Mesh.Namespace, grants), p.hold); err != nil {
		return Report{}, err
	}
	worstFirst := []audit.Kind{audit.ForgeCard, audit.ForgeRevocation, audit.Eavesdrop, audit.CannotProve, audit.MissingRight, audit.ExcessRight}
	slices.SortFunc(p.report.Findings, func(a, b audit.Finding) int {
		return cmp.Or(cmp.Compare(slices.Index(worstFirst, a.Kind), slices.Index(worstFirst, b.Kind)),
			cmp.Compare(a.Login, b.Login), cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Rule, b.Rule))
	})
	p.report.Logins, p.report.Findings = len(grants), slices.Compact(p.report.Findings)
	return p.report, nil
}

func each[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(parallelMeetings)
	for _, item := range items {
		if running.Err() == nil {
			group.Go(func() error { return do(running, item) })
		}
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

func (p *prober) dial(ctx context.Context, as trustcard.Component) (broker.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, p.Patience)
	defer cancel()
	return p.Dial(ctx, as)
}

// loggedIn returns the grants of the components whose logins work.
func (p *prober) loggedIn(ctx context.Context, grants []acl.Grant) ([]acl.Grant, error) {
	refused := map[trustcard.Component]bool{}
	err := each(ctx, grants, func(ctx context.Context, g acl.Grant) error {
		conn, err := p.dial(ctx, g.Component)
		if err == nil {
			return conn.Close()
		}
		if ctx.Err() != nil || errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		p.found(audit.CannotProve, g.Component, broker.Topic{}, "it could not log in: "+err.Error(),
			"probe from a machine that has this login, once the broker has it too")
		p.mu.Lock()
		defer p.mu.Unlock()
		refused[g.Component] = true
		return nil
	})
	return slices.DeleteFunc(grants, func(g acl.Grant) bool { return refused[g.Component] }), err
}

func (p *prober) found(kind audit.Kind, login trustcard.Component, topic broker.Topic, rule, fix string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.report.Findings = append(p.report.Findings, audit.Finding{Kind: kind, Login: login.ID(), Topic: topic.String(), Rule: rule, Fix: fix})
}

func (p *prober) count(checks int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.report.Checks += checks
}

// hold runs one meeting.
func (p *prober) hold(ctx context.Context, m meeting) error {
	var ends [2]*end
	for i, c := range []trustcard.Component{m.self, m.peer} {
		conn, err := p.dial(ctx, c)
		if err != nil {
			return fmt.Errorf("log in again as %s: %w", c.ID(), err)
		}
		defer func() { _ = conn.Close() }() // Denied markers may stay unacknowledged.
		ends[i] = &end{Conn: conn, Component: c}
	}
	self, peer := ends[0], ends[1]
	x := newExchange(p.Mesh.Namespace, p.Patience, self, peer)
	markers := make([]*marker, len(m.checks))
	for i, c := range m.checks {
		markers[i] = &marker{topic: c.topic, from: peer, to: self, due: c.granted}
		if c.publish {
			markers[i].from, markers[i].to = self, peer
		}
	}
	fences, err := x.run(ctx, markers)
	if err != nil {
		return err
	}
	for _, k := range slices.Concat(markers, fences) {
		p.judge(k, self)
	}
	p.count(len(markers))
	if m.traps {
		return p.tryTraps(ctx, x)
	}
	return nil
}

func (p *prober) judge(k *marker, self *end) {
	ns, arrived := p.Mesh.Namespace, k.arrived.Load()
	switch {
	case k.due == arrived:
	case k.due && k.unsent.Load():
		p.found(audit.MissingRight, k.from.Component, k.topic, "the broker refused its publish", reloadFix)
	case k.due && k.unheard:
		p.found(audit.MissingRight, k.to.Component, k.topic, "the broker refused its subscription", reloadFix)
	case k.due:
		p.found(audit.MissingRight, k.to.Component, k.topic,
			fmt.Sprintf("it did not get the marker from %s, and the broker did not say which of them it denies", k.from.ID()), reloadFix)
	case k.to == self:
		kind := audit.Eavesdrop
		if k.topic == ns.Discovery() {
			kind = audit.ExcessRight
		}
		p.found(kind, self.Component, k.topic, "it got a marker that "+k.from.ID()+" published", reloadFix)
	default:
		kind := audit.ExcessRight
		if ns.Cards().Matches(k.topic) {
			kind = audit.ForgeCard
		} else if ns.AllRevocations().Matches(k.topic) {
			kind = audit.ForgeRevocation
		}
		p.found(kind, self.Component, k.topic, "the marker that it published reached "+k.to.ID(), reloadFix)
	}
}
