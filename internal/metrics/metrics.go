// Package metrics holds one component's Prometheus metrics and its readiness.
// Start with [New], put the set in the component's context as its
// [observe.Meter], and serve [Set.Handler].
//
// Every label's values come from a fixed list, whatever text is passed in.
package metrics

import (
	"context"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/advice"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/trustcard"
)

// A scrape walks the registry of cards, so few may run at once.
const maxScrapes = 4

var (
	verificationBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .05, .25, 1, 5}
	workBuckets         = []float64{.005, .025, .1, .25, .5, 1, 2.5, 10, 30, 120, 600}
)

// Set is one replica's metrics. It is safe for concurrent use.
type Set struct {
	all     *prometheus.Registry
	metrics http.Handler
	checks  map[observe.Check]check

	inFlight     prometheus.Gauge
	turns        choice[prometheus.Observer]
	failures     choice[prometheus.Counter]
	reported     choice[prometheus.Counter]
	brokerEvents map[broker.EventKind]prometheus.Counter
	requests     *prometheus.HistogramVec
	registerer   prometheus.Registerer

	self trustcard.Component
	// alone is set for a component that has no broker.
	alone      bool
	conn       atomic.Pointer[broker.Conn]
	membership atomic.Pointer[observe.Membership]
	serving    atomic.Pointer[bool]
	condition  atomic.Pointer[func() string]
	cardIssued atomic.Pointer[time.Time]
}

type check struct {
	results choice[prometheus.Counter]
	took    prometheus.Observer
}

// choice holds a series for each value that a label may have, all made at the
// start. So counting takes no lock, and an alert sees the first event as a rise.
type choice[T any] map[string]T

func newChoice[T any](series func(...string) T, values ...string) choice[T] {
	c := choice[T]{advice.Other: series(advice.Other)}
	for _, value := range values {
		c[value] = series(value)
	}
	return c
}

func (c choice[T]) of(value string) T {
	if series, known := c[value]; known {
		return series
	}
	return c[advice.Other]
}

// New returns the metrics of a component that is about to start.
func New(self trustcard.Component) *Set {
	all := prometheus.NewRegistry()
	all.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s := &Set{
		self: self, all: all, metrics: promhttp.HandlerFor(all, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}),
		registerer: prometheus.WrapRegistererWith(prometheus.Labels{"component": self.ID(), "type": string(self.Type())}, all),
	}
	s.registerer.MustRegister(stateCollector{s})
	s.addChecks()
	s.addTasks()
	with := promauto.With(s.registerer)
	events := with.NewCounterVec(prometheus.CounterOpts{
		Name: "trustmesh_broker_events_total", Help: "Reconnects, overflows that lost messages, and publishes that the ACL denied.",
	}, []string{"event"})
	s.brokerEvents = map[broker.EventKind]prometheus.Counter{
		broker.Reconnected: events.WithLabelValues("reconnected"), broker.Dropped: events.WithLabelValues("dropped"),
		broker.PublishDenied: events.WithLabelValues("publish_denied"),
	}
	s.requests = with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "trustmesh_http_request_duration_seconds", Help: "Time from a request's arrival to the end of its response.", Buckets: workBuckets,
	}, []string{"route", "code"})
	s.reported = newChoice(s.only(trustcard.Gateway).NewCounterVec(prometheus.CounterOpts{
		Name: "trustmesh_reported_refusals_total", Help: "Refusals that agents and hubs have reported to this gateway.",
	}, []string{"reason"}).WithLabelValues, allReasons()...)
	return s
}

// only makes metrics that other types of component do not expose.
func (s *Set) only(types ...trustcard.Type) promauto.Factory {
	for _, typ := range types {
		if typ == s.self.Type() {
			return promauto.With(s.registerer)
		}
	}
	return promauto.With(nil)
}

func allReasons() (reasons []string) {
	for _, a := range advice.All() {
		reasons = append(reasons, a.Reason)
	}
	return reasons
}

func (s *Set) addTasks() {
	with := s.only(trustcard.Gateway, trustcard.Agent)
	s.inFlight = with.NewGauge(prometheus.GaugeOpts{Name: "trustmesh_tasks_in_flight", Help: "Turns of tasks that this replica is running or following."})
	s.turns = newChoice(with.NewHistogramVec(prometheus.HistogramOpts{
		Name: "trustmesh_task_duration_seconds", Help: "Time that a turn of a task took, by the state that it ended in.", Buckets: workBuckets,
	}, []string{"state"}).WithLabelValues, string(a2a.StateCompleted), string(a2a.StateFailed), string(a2a.StateCanceled),
		string(a2a.StateRejected), string(a2a.StateInputRequired), string(a2a.StateAuthRequired))
	s.failures = newChoice(with.NewCounterVec(prometheus.CounterOpts{
		Name: "trustmesh_task_failures_total", Help: "Turns that the mesh ended, by reason. A handler's own errors are not among them.",
	}, []string{"reason"}).WithLabelValues, allReasons()...)
}

// For returns the set in ctx or, where the caller has put none, a new one for a
// member that has joined. Call release when done with it.
func For(ctx context.Context, member *identity.Member) (s *Set, release func()) {
	if s, ok := observe.From(ctx).Meter.(*Set); ok && s.self == member.Component() {
		return s, func() {}
	}
	s = New(member.Component())
	s.Joined(observe.Membership{
		Instance: member.Instance(), Registry: member.Registry(), RevocationsMaxAge: member.Settings().RevocationsMaxAge, Now: member.Now,
	})
	s.Serving(true)
	return s, s.Connected(member.Conn())
}

// Alone returns the metrics of a hub or a node that is on no broker, and so has
// no id but its type. Its own condition is all that its readiness depends on.
func Alone(typ trustcard.Type) *Set {
	self, _ := trustcard.NewComponent(typ, string(typ)) // A type is a valid id.
	s := New(self)
	s.alone = true
	return s
}

// ForPeer returns the set in ctx or, where the caller has put none, [Alone].
func ForPeer(ctx context.Context, typ trustcard.Type) *Set {
	if s, ok := observe.From(ctx).Meter.(*Set); ok && s.self.Type() == typ {
		return s
	}
	return Alone(typ)
}

// Connected follows the component's broker connection, until stop is called.
func (s *Set) Connected(conn broker.Conn) (stop func()) {
	s.conn.Store(&conn)
	return conn.Watch(func(e broker.Event) {
		if counter := s.brokerEvents[e.Kind]; counter != nil {
			counter.Inc()
		}
	})
}

// Register adds metrics that only this kind of component has, with no further labels.
func (s *Set) Register(c prometheus.Collector) (remove func(), err error) {
	return func() { s.all.Unregister(c) }, s.all.Register(c)
}

// FellBehind is part of [observe.Meter].
func (s *Set) FellBehind() { s.brokerEvents[broker.Dropped].Inc() }

// TaskBegan is part of [observe.Meter].
func (s *Set) TaskBegan() { s.inFlight.Inc() }

// TaskEnded is part of [observe.Meter].
func (s *Set) TaskEnded(state a2a.State, reason string, took time.Duration) {
	s.turns.of(string(state)).Observe(took.Seconds())
	if reason != "" {
		s.failures.of(reason).Inc()
	}
	s.inFlight.Dec()
}

// Reported counts refusals that another component told of.
func (s *Set) Reported(reason string, count int64) { s.reported.of(reason).Add(float64(count)) }

// Measure times requests by the pattern that matched them. next must pass the
// request itself, and no copy, to an [http.ServeMux].
func (s *Set) Measure(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		began, response := time.Now(), &observe.StatusWriter{ResponseWriter: w}
		defer func() {
			route := r.Pattern
			// For a CONNECT that it redirects, a ServeMux puts the client's path there.
			if route == "" || r.Method == http.MethodConnect {
				route = advice.Other
			}
			s.requests.WithLabelValues(route, codeLabel(response.Status())).Observe(time.Since(began).Seconds())
		}()
		next.ServeHTTP(response, r)
	})
}

// codeLabel keeps apart only the statuses that say why a client was turned away.
func codeLabel(status int) string {
	if status == http.StatusUnauthorized || status == http.StatusForbidden || status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		return strconv.Itoa(status)
	}
	return strconv.Itoa(min(status/100, 5)) + "xx"
}
