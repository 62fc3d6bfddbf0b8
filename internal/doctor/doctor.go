// Package doctor looks for what is wrong with a mesh, as seen from one machine,
// and names the fix. It makes no password, key or database. Start with [Run].
package doctor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

// DefaultPatience is how long one login, marker or request may take.
const DefaultPatience = 10 * time.Second

// Config says what to examine.
type Config struct {
	// Path and StateDir are as for [meshfile.Load].
	Path, StateDir string
	// As names a component whose login comes from the environment.
	As string
	// NoProbe leaves the ACLs out, since running components log the probe's markers.
	NoProbe  bool
	Patience time.Duration
	// Begin, if set, hears of each area before it is examined.
	Begin func(Area)
}

// Area is a group of checks.
type Area string

// The areas, in the order in which they are examined.
const (
	MeshFile  Area = "mesh file"
	State     Area = "state folder"
	Keys      Area = "keys"
	Databases Area = "databases"
	Broker    Area = "broker"
	Logins    Area = "logins"
	ACLs      Area = "ACLs"
	Clocks    Area = "cards and clocks"
	Gateways  Area = "gateways"
	Providers Area = "identity provider"
)

// Status is how a check went.
type Status string

// A check is skipped when this machine cannot make it. That is no finding, and
// nor is a warning of something that works but is weaker than it could be.
const (
	OK      Status = "ok"
	Problem Status = "problem"
	Skipped Status = "skipped"
	Warning Status = "warning"
)

// Check is one thing that was looked at. Its text may quote other people's.
type Check struct {
	Area    Area   `json:"area"`
	Subject string `json:"subject"`
	Status  Status `json:"status"`
	Detail  string `json:"detail"`
	Fix     string `json:"fix,omitzero"`
}

// Report is every check, and how many of them found a problem.
type Report struct {
	Checks   []Check `json:"checks"`
	Findings int     `json:"findings"`
}

type exam struct {
	Config
	file   *meshfile.File
	area   Area
	report Report
	// here are the components that this machine seems to run.
	here []meshfile.Component
	// reachable has the file for each of the broker's servers that takes connections.
	reachable []*meshfile.File
	// working are the components whose logins the broker took, and that lack no right.
	working []meshfile.Component
}

// Run makes every check that it can. It fails only if ctx ends, or As names nobody.
func Run(ctx context.Context, cfg Config) (Report, error) {
	cfg.Patience = cmp.Or(cfg.Patience, DefaultPatience)
	e := &exam{Config: cfg, area: MeshFile}
	var err error
	if e.file, err = meshfile.Load(cfg.Path, cfg.StateDir); err != nil {
		e.problem(cfg.Path, err.Error(), "correct that and run doctor again: nothing else can be checked without the file")
		return e.report, nil // It is a finding.
	}
	if err := e.findHere(); err != nil {
		return Report{}, err
	}
	for _, step := range []struct {
		area    Area
		examine func(context.Context)
	}{
		{MeshFile, e.meshFile}, {State, e.state}, {Keys, e.keys}, {Databases, e.databases},
		{Broker, e.broker}, {Logins, e.logins}, {ACLs, e.acls}, {Clocks, e.cards},
		{Gateways, e.gateways}, {Providers, e.providers},
	} {
		if e.area = step.area; cfg.Begin != nil {
			cfg.Begin(step.area)
		}
		if step.examine(ctx); ctx.Err() != nil {
			return Report{}, ctx.Err()
		}
	}
	return e.report, nil
}

// findHere goes by whose login is at hand. Before a first start, that is everyone.
func (e *exam) findHere() error {
	if _, err := e.file.Find(e.As); e.As != "" && err != nil {
		return err
	}
	var ours []meshfile.Component
	for i := range e.file.Components {
		c := &e.file.Components[i]
		if c.ID == e.As {
			c.Login = launch.LoginFromEnv(c.Login)
		}
		if c.External {
			continue
		}
		if ours = append(ours, *c); launch.HasLogin(e.file, *c) {
			e.here = append(e.here, *c)
		}
	}
	if len(e.here) == 0 {
		e.here = ours
	}
	return nil
}

func holds(components []meshfile.Component, name trustcard.Component) bool {
	return slices.ContainsFunc(components, func(c meshfile.Component) bool { return c.Name == name })
}

func (e *exam) ok(subject, format string, args ...any) {
	e.report.Checks = append(e.report.Checks, Check{e.area, subject, OK, fmt.Sprintf(format, args...), ""})
}

func (e *exam) skip(subject, why string) {
	e.report.Checks = append(e.report.Checks, Check{e.area, subject, Skipped, why, ""})
}

func (e *exam) warn(subject, detail, fix string) {
	e.report.Checks = append(e.report.Checks, Check{e.area, subject, Warning, detail, fix})
}

func (e *exam) problem(subject, detail, fix string) {
	e.report.Checks = append(e.report.Checks, Check{e.area, subject, Problem, detail, fix})
	e.report.Findings++
}
