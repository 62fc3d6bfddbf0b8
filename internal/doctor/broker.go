package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/acl/probe"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

const parallelLogins = 16

var errNoLogin = errors.New("this machine does not hold its login")

func (e *exam) broker(ctx context.Context) {
	for _, server := range e.file.Servers() {
		e.server(ctx, server)
	}
}

func (e *exam) server(ctx context.Context, server *meshfile.File) {
	b := server.Broker
	conn, err := (&net.Dialer{Timeout: e.Patience}).DialContext(ctx, "tcp", meshfile.Dialable(b.Address))
	switch {
	case err != nil && b.Embedded:
		e.problem(b.URL, err.Error(), "run `trustmesh up`, which starts this broker")
	case err != nil:
		e.problem(b.URL, err.Error(), "start the broker, or correct broker.url; check that no firewall is in the way")
	default:
		_ = conn.Close() // Nothing was sent.
		e.reachable = append(e.reachable, server)
		e.ok(b.URL, "takes connections")
	}
}

func (e *exam) dial(ctx context.Context, c meshfile.Component) (broker.Conn, error) {
	return e.dialAt(ctx, e.file, c)
}

// dialAt never makes a password, which the broker could not know.
func (e *exam) dialAt(ctx context.Context, server *meshfile.File, c meshfile.Component) (broker.Conn, error) {
	if c.Login == (meshfile.Login{}) && !launch.HasLogin(e.file, c) {
		return nil, errNoLogin
	}
	ctx, cancel := context.WithTimeout(ctx, e.Patience)
	defer cancel()
	return launch.Dial(ctx, server, c, nil)
}

func (e *exam) logins(ctx context.Context) {
	if len(e.reachable) == 0 {
		e.skip("all", "the broker is away")
		return
	}
	outcomes := make([]error, len(e.file.Components))
	var group errgroup.Group
	group.SetLimit(parallelLogins)
	for i, c := range e.file.Components {
		group.Go(func() error {
			var conn broker.Conn
			if conn, outcomes[i] = e.dial(ctx, c); outcomes[i] == nil {
				_ = conn.Close() // Nothing was sent.
			}
			return nil
		})
	}
	_ = group.Wait() // The outcomes hold the errors.
	if !slices.ContainsFunc(outcomes, func(err error) bool { return !errors.Is(err, errNoLogin) }) {
		e.problem("all", "this machine holds no broker login, so the running mesh cannot be checked",
			"name the mesh's folder with --state-dir, or give --as ID and TRUSTMESH_BROKER_PASSWORD")
		return
	}
	for i, c := range e.file.Components {
		e.judgeLogin(c, outcomes[i])
	}
}

func (e *exam) judgeLogin(c meshfile.Component, err error) {
	_, misconfigured := errors.AsType[launch.ConfigError](err)
	switch {
	case err == nil:
		e.ok(c.ID, "the broker takes it")
		e.working = append(e.working, c)
	case errors.Is(err, errNoLogin), misconfigured && c.External:
		e.skip(c.ID, err.Error())
	case misconfigured:
		e.problem(c.ID, err.Error(), "correct the component's broker block, or run doctor where its files are")
	case errors.Is(err, context.DeadlineExceeded):
		e.problem(c.ID, err.Error(), "check that broker.url has the broker's scheme and port, or raise --wait")
	case strings.Contains(err.Error(), "x509:"): // The adapters' libraries do not all wrap it.
		e.problem(c.ID, err.Error(), "name the broker's authority in broker.ca_file, and in broker.url a host that its certificate lists")
	default:
		place := "its broker block or TRUSTMESH_BROKER_ variables"
		if c.Login == (meshfile.Login{}) {
			place = launch.PasswordPath(e.file, c)
		}
		e.problem(c.ID, err.Error(), "put the password that the broker knows in "+place+", or give the broker this one: "+e.reloadAdvice(" --reset-passwords"))
	}
}

// reloadAdvice says how this kind of broker learns of logins and ACLs.
func (e *exam) reloadAdvice(solaceFlags string) string {
	switch b := e.file.Broker; {
	case b.Embedded:
		return "send `trustmesh up` a SIGHUP"
	case strings.HasPrefix(b.URL, "solace"):
		return "run `trustmesh acl apply --yes" + solaceFlags + "`"
	case b.MQTT:
		return "run `trustmesh acl compile --format mosquitto --out DIR`, and have the broker reload it"
	}
	return "run `trustmesh acl compile --format nats --out DIR`, and have the broker reload it"
}

func (e *exam) acls(ctx context.Context) {
	switch {
	case e.NoProbe:
		e.skip("all", "--no-probe was given")
		return
	case len(e.working) < 2:
		e.skip("all", "a probe needs two logins that work")
		return
	}
	report, err := launch.Probe(ctx, e.reachable, probe.Config{Patience: e.Patience}, e.dialWorking)
	if err != nil {
		e.problem("all", err.Error(), "check that the broker stays up and allows some fifty more connections, or raise --wait")
		return
	}
	before, lacking := e.report.Findings, map[string]bool{}
	for _, f := range report.Findings {
		if !slices.ContainsFunc(e.working, func(c meshfile.Component) bool { return c.ID == f.Login }) {
			continue // The check of its login has said why.
		}
		fix := f.Fix
		if f.Kind == audit.MissingRight {
			fix, lacking[f.Login] = "give the broker this mesh file's ACLs: "+e.reloadAdvice(""), true
		}
		e.problem(f.Login, fmt.Sprintf("%s on %s: %s", f.Kind, f.Topic, f.Rule), fix)
	}
	if e.report.Findings == before {
		e.ok("all", "%d checks with %d logins went as the mesh file says; the refusals that they leave in logs and the console are expected", report.Checks, report.Logins)
	}
	e.working = slices.DeleteFunc(e.working, func(c meshfile.Component) bool { return lacking[c.ID] })
}

func (e *exam) dialWorking(ctx context.Context, server *meshfile.File, as trustcard.Component) (broker.Conn, error) {
	for _, c := range e.working {
		if c.Name == as {
			return e.dialAt(ctx, server, c)
		}
	}
	return nil, errNoLogin
}
