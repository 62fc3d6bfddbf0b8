package node_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/bridge/internal/issuertest"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
)

func (s *source) awaitTokens(n int32) {
	eventually(s.w.T, "a renewal", func() error {
		if got := s.tokens.Load(); got < n {
			return fmt.Errorf("there were %d tokens", got)
		}
		return nil
	})
}

func TestKeyRotation(t *testing.T) {
	w := newWorld(t, func(c *hub.Config) { c.Overlap = 10 * time.Minute })
	p := w.provider("")
	old, at := w.client(user("u-1", "finance")), p.info().Addresses
	check(t, w.Hub().Rotate())
	fresh := w.client(user("u-2", "finance"))
	check(t, errors.Join(fresh.works(), old.works()))
	p.source.awaitTokens(2)
	w.ahead.Store(int64(11 * time.Minute))
	eventually(t, "a call after the overlap", fresh.works)
	_, err := old.hello(at, wire.ProtocolAuth, old.token, warehouse)
	wantError(t, err, "no longer trusted")
}

func TestANodeRecoversFromRotationsThatItMissed(t *testing.T) {
	for _, how := range []string{"restarted", "asleep"} {
		t.Run(how, func(t *testing.T) {
			w := newWorld(t, func(c *hub.Config) { c.Overlap = time.Nanosecond })
			p := w.provider("")
			if p.source.broken.Store(true); how == "restarted" {
				check(t, p.Close())
			}
			// The rotations happen at an address that the node does not know.
			check(t, w.Hub().Close())
			usual := w.config.Listen
			w.config.Listen = []string{loopback}
			w.startHub()
			check(t, errors.Join(w.Hub().Rotate(), w.Hub().Rotate(), w.Hub().Close()))
			w.config.Listen = usual
			w.startHub()
			if p.source.broken.Store(false); how == "restarted" {
				p.start()
			}
			eventually(t, "a call", w.client(user("u-1", "finance")).works)
		})
	}
}

func TestATokenIsRenewedBeforeItExpires(t *testing.T) {
	w := newWorld(t)
	p := w.provider("")
	w.ahead.Store(int64(13 * time.Hour))
	p.source.awaitTokens(2)
	w.ahead.Store(int64(24*time.Hour + time.Minute))
	eventually(t, "a call", w.client(user("u-1", "finance")).works)
}

func withIssuer(t *testing.T) (*world, *issuertest.Issuer) {
	issuer := issuertest.Start(t, httptest.NewServer)
	return newWorld(t, func(c *hub.Config) {
		c.Issuers, c.ClientID, c.BindAddress = []string{issuer.URL}, issuertest.ClientID, "127.0.0.1:0"
	}), issuer
}

func (p *provider) healthy() error {
	if status, body := bearer("").do(p.source.w.T, http.MethodGet, p.URL()+"/healthz"); status != http.StatusOK {
		return errors.New(body)
	}
	return nil
}

func TestAJWTFileIsReadAgain(t *testing.T) {
	w, issuer := withIssuer(t)
	join := node.JoinConfig{Dir: filepath.Join(t.TempDir(), "state"), HubURL: w.Hub().URL(), JWTFile: writeFile(t, "jwt", issuer.JWT("u-1", nil)+"\r\n")}
	id, _, err := node.Join(t.Context(), join)
	check(t, err)
	p := w.provider("", func(c *node.Config) { c.Dir, c.Source, c.APIToken = join.Dir, nil, "" })
	if p.ID() != id {
		t.Errorf("joined as %s, and runs as %s", id, p.ID())
	}
	w.ahead.Store(int64(2 * time.Hour))
	wantError(t, p.healthy(), "own token is not valid")
	check(t, os.WriteFile(join.JWTFile, []byte(issuer.JWT("u-1", jwt.MapClaims{"exp": w.now().Add(time.Hour).Unix()})), 0o600))
	eventually(t, "a new token", p.healthy)

	for _, name := range []string{"", "peer-key", "login.json", "credential.json", "view.json", "api-token"} {
		if mode := must(os.Stat(filepath.Join(join.Dir, name)))(t).Mode(); mode&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%q has the mode %s", name, mode)
		}
	}
}

func TestASignInIsRefreshed(t *testing.T) {
	w, issuer := withIssuer(t)
	dir := t.TempDir()
	joinByBrowser(t, dir, w.Hub().URL())
	p := w.provider("", func(c *node.Config) { c.Dir, c.Source = dir, nil })
	for hours := range 2 { // A refresh token works once, so the second round needs the saved one.
		issuer.Ahead.Store(int64(time.Duration(2+2*hours) * time.Hour))
		w.ahead.Store(issuer.Ahead.Load())
		eventually(t, "a new token", p.healthy)
	}
	if n := issuer.Refreshes.Load(); n < 2 {
		t.Errorf("there were %d refreshes", n)
	}
}

func TestANodeThatCannotStart(t *testing.T) {
	w := newWorld(t)
	running := w.provider("")
	with := func(name, text string) string { return filepath.Dir(writeFile(t, name, text)) }
	down := &source{w: w}
	down.broken.Store(true)
	for want, change := range map[string]func(*node.Config){
		"another node runs from":    func(c *node.Config) { c.Dir = running.config.Dir },
		"trustmesh node join":       func(c *node.Config) { c.Source = nil },
		"the source is down":        func(c *node.Config) { c.Source = down },
		"login.json is damaged":     func(c *node.Config) { c.Source, c.Dir = nil, with("login.json", `{`) },
		"view.json cannot be used":  func(c *node.Config) { c.Dir = with("view.json", ``) },
		"must be on loopback":       func(c *node.Config) { c.BindAddress = ":0" },
		"is not a multiaddress":     func(c *node.Config) { c.Listen = []string{"127.0.0.1:0"} },
		"listen on /ip4/127.0.0.1/": func(c *node.Config) { c.Listen = []string{loopback, w.config.Listen[0]} },
		"no-such-program": func(c *node.Config) {
			c.File.Services = []policy.ServiceConfig{{Type: "mcp", Name: "a", Command: []string{"./no-such-program"}}}
		},
	} {
		config := node.Config{Dir: t.TempDir(), Source: running.source}
		change(&config)
		_, err := node.Start(t.Context(), config)
		wantError(t, err, want)
	}
}
