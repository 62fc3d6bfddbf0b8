package metrics

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 16 << 10
)

// Joined is part of [observe.Meter].
func (s *Set) Joined(m observe.Membership) {
	s.ownCard(&m, m.Registry.Cards())
	s.membership.Store(&m)
}

// Serving is part of [observe.Meter].
func (s *Set) Serving(serving bool) { s.serving.Store(&serving) }

// Require adds the component's own condition of readiness, which returns a cause or "".
func (s *Set) Require(condition func() string) { s.condition.Store(&condition) }

func (s *Set) connected() bool {
	conn := s.conn.Load()
	return conn != nil && (*conn).Connected()
}

// NotReady returns the cause, or "" for a component that can take work. Anyone
// may ask, so a cause names no address and no other component.
func (s *Set) NotReady() string {
	m, serving := s.membership.Load(), s.serving.Load()
	switch {
	case serving != nil && !*serving:
		return "it is stopping"
	case s.alone:
	case s.conn.Load() == nil:
		return "waiting for the broker"
	case !s.connected():
		return "the broker is away"
	case m == nil:
		return "waiting for its Trust Card to come back from the broker"
	case m.Registry.RevocationsCurrentNow() == nil:
	case m.Registry.RevocationsHeard().IsZero():
		return "waiting for a first revocation list from the IAM service"
	default:
		return "the revocation list is stale"
	}
	condition := s.condition.Load()
	if condition != nil {
		if cause := (*condition)(); cause != "" || s.alone {
			return cause
		}
	}
	if serving == nil {
		return "it is starting"
	}
	return ""
}

// ServeMetrics answers a scrape.
func (s *Set) ServeMetrics(w http.ResponseWriter, r *http.Request) { s.metrics.ServeHTTP(w, r) }

// ServeReady answers 200, or 503 with the cause.
func (s *Set) ServeReady(w http.ResponseWriter, _ *http.Request) {
	if cause := s.NotReady(); cause != "" {
		writeStatus(w, http.StatusServiceUnavailable, cause)
		return
	}
	writeStatus(w, http.StatusOK, "ok")
}

// Handler serves /healthz, /readyz and /metrics to anyone.
func (s *Set) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { writeStatus(w, http.StatusOK, "ok") })
	mux.HandleFunc("GET /readyz", s.ServeReady)
	mux.HandleFunc("GET /metrics", s.ServeMetrics)
	return mux
}

func writeStatus(w http.ResponseWriter, code int, status string) {
	body, _ := strictjson.Marshal(map[string]string{"status": status}) // The text is ours.
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(code)
	_, _ = w.Write(body) // A client that has left cannot be told.
}

// Listen serves [Set.Handler] on an address until stop is called.
func (s *Set) Listen(ctx context.Context, address string, log *zap.Logger) (bound net.Addr, stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, nil, err
	}
	server := &http.Server{
		Handler: s.Handler(), ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		MaxHeaderBytes: maxHeaderBytes, ErrorLog: zap.NewStdLog(log),
	}
	group := routines.NewGroup(ctx)
	group.Go(func(context.Context) {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("health and metrics are no longer served", zap.Error(err))
		}
	})
	return listener.Addr(), func() {
		_ = server.Close() // Its listener is of no more use either way.
		group.Stop()
	}, nil
}
