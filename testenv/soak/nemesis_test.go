package soak_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

// calmSpell follows each fault. Nothing may go wrong in it.
const calmSpell = 2 * time.Second

// suffer takes the mesh through one fault, and reports whether it recovered.
func (s *soak) suffer(f fault, length time.Duration) bool {
	note := func(kind history.Kind) { s.history.Add(history.Event{Kind: kind, Fault: f.name}) }
	s.t.Logf("%s for %s", f.name, length)
	s.history.Add(history.Event{Kind: history.Injected, Fault: f.name, Takeover: breaksALease.MatchString(f.name)})
	w := f.inject()
	over, jobsBefore := time.Now().Add(length), s.started.Load()
	if s.eventually(w.felt) {
		note(history.Felt)
	}
	time.Sleep(time.Until(over))
	s.eventually(func() bool { return s.started.Load() > jobsBefore+1 })
	w.heal()
	note(history.Healed)
	if err := s.awaitHealth(); err != nil {
		s.history.Add(history.Event{Kind: history.Unrecovered, Fault: f.name, Error: err.Error()})
		return false
	}
	note(history.Recovered)
	time.Sleep(calmSpell)
	return true
}

// eventually leaves it to the checker to report a condition that never held.
func (s *soak) eventually(condition func() bool) bool {
	ctx, cancel := context.WithTimeout(s.t.Context(), recoveryBound)
	defer cancel()
	for !condition() {
		if !routines.Sleep(ctx, 50*time.Millisecond) {
			return false
		}
	}
	return true
}

func (s *soak) ready(r *rig.Replica) bool {
	return s.get(r.MonitorURL+"/readyz", 5*time.Second) == http.StatusOK
}

// awaitHealth only looks. It returns the last thing that was wrong, if the bound passes.
func (s *soak) awaitHealth() (err error) {
	ctx, cancel := context.WithTimeout(s.t.Context(), recoveryBound)
	defer cancel()
	since := time.Now()
	for {
		switch now := s.health(ctx, since); {
		case now == nil:
			return nil
		case ctx.Err() != nil:
			return errors.Join(err, now)
		default:
			err = now
			routines.Sleep(ctx, 200*time.Millisecond)
		}
	}
}

func (s *soak) health(ctx context.Context, since time.Time) error {
	for _, server := range s.Servers {
		if !server.Routed() {
			return fmt.Errorf("%s lacks routes", server.Name)
		}
	}
	for _, r := range s.All {
		if !s.ready(r) {
			return fmt.Errorf("%s is not ready (its process runs: %t)", r.Name, r.Running())
		}
	}
	for _, r := range s.Replicas("worker") {
		if at, served := s.probe.servedAt.Load(r.Name); !served || at.(time.Time).Before(since) {
			s.probe.sendForReplay()
			return fmt.Errorf("%s serves nothing", r.Name)
		}
	}
	for _, gateway := range s.Gateways {
		if err := s.tryEveryPath(ctx, gateway); err != nil {
			return fmt.Errorf("a job through %s: %w", gateway.Name, err)
		}
		if _, err := s.manage(ctx, gateway.URL+"/api/v1/iam", `{"operation":"whoami"}`); err != nil {
			return fmt.Errorf("IAM through %s: %w", gateway.Name, err)
		}
	}
	return nil
}
