package limits_test

import (
	"bytes"
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/database"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/trustcard"
)

var useTmpfs = flag.Bool("tmpfs", false, "fill a small tmpfs, in the mount namespace of its own that `make limits` gives the test")

const diskAdvice = "free some space"

// disk is a folder that can be made to have no room. By default that is a limit on
// file size in the children, which needs no privilege and fills nothing.
type disk struct {
	t       *testing.T
	dir     string
	full    bool
	room    int
	servers []*proctest.Process
}

func newDisk(t *testing.T) *disk {
	d := &disk{t: t, dir: t.TempDir()}
	if *useTmpfs {
		check(t, unix.Mount("tmpfs", d.dir, "tmpfs", 0, "size=32m,mode=0700"))
		t.Cleanup(func() { check(t, unix.Unmount(d.dir, unix.MNT_DETACH)) })
	}
	return d
}

// fill leaves room for so many bytes.
func (d *disk) fill(room int) {
	if d.full, d.room = true, room; !*useTmpfs {
		d.limit(uint64(room))
		return
	}
	filler := must(os.OpenFile(filepath.Join(d.dir, "filler"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600))
	topUp := func() {
		if _, err := filler.Write(make([]byte, 33<<20)); !errors.Is(err, syscall.ENOSPC) {
			d.t.Fatalf("filling the tmpfs gave %v", err)
		}
	}
	if topUp(); len(d.servers) > 0 {
		// A server may be about to replace a file, whose room must not come free.
		check(d.t, filepath.WalkDir(filepath.Join(d.dir, "state"), func(path string, _ fs.DirEntry, _ error) error {
			if f, err := os.Open(path); err == nil {
				d.t.Cleanup(func() { _ = f.Close() })
			}
			return nil
		}))
		topUp()
	}
	check(d.t, errors.Join(filler.Truncate(must(filler.Stat()).Size()-int64(room)), filler.Close()))
}

func (d *disk) free() {
	d.full = false
	d.limit(unix.RLIM_INFINITY)
	check(d.t, os.RemoveAll(filepath.Join(d.dir, "filler")))
}

func (d *disk) limit(bytes uint64) {
	for _, server := range d.servers {
		var limit unix.Rlimit
		check(d.t, unix.Prlimit(server.PID(), unix.RLIMIT_FSIZE, nil, &limit))
		limit.Cur = min(bytes, limit.Max)
		check(d.t, unix.Prlimit(server.PID(), unix.RLIMIT_FSIZE, &limit, nil))
	}
}

// on returns a command that meets the disk as it is now.
func (d *disk) on(c proctest.Command) proctest.Command {
	if d.full && !*useTmpfs {
		const blockBytes = 512
		c.Path, c.Args = "sh", append([]string{"-c", fmt.Sprintf(`ulimit -f %d && exec "$@"`, d.room/blockBytes), "sh", c.Path}, c.Args...)
	}
	return c
}

// files returns all but the filler and the empty files that serve as locks.
func (d *disk) files() map[string][]byte {
	files := map[string][]byte{}
	check(d.t, filepath.WalkDir(d.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && entry.Name() != "filler" && !strings.HasSuffix(path, "lock") {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

// refuses runs a command, which must name the cause and the fix, and change nothing.
func (d *disk) refuses(c proctest.Command) {
	d.t.Helper()
	before := d.files()
	if p := proctest.Run(d.t, d.on(c)); p.Wait() != 1 || !strings.Contains(p.Stderr(), diskAdvice) {
		d.t.Errorf("%q exited with %d: %s", c.Args, p.Wait(), p.Stderr())
	}
	if after := d.files(); !maps.EqualFunc(before, after, bytes.Equal) {
		d.t.Errorf("%q changed the disk, which now has %q", c.Args, slices.Sorted(maps.Keys(after)))
	}
}

func TestAFullDiskStopsACommandAndChangesNothing(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	m := prepare(t, layout{broker: "mosquitto", stateDir: filepath.Join(d.dir, "state"), components: "\n" + list(40, "  - {type: agent, id: a#, external: true}", "\n")})
	compile := m.command("acl", "compile", "--format", "mosquitto", "--out", d.dir)
	for _, c := range []proctest.Command{m.command("init", d.dir), compile} {
		d.fill(0)
		d.refuses(c)
		d.free()
		proctest.Run(t, c).Output()
	}

	// There is room for the broker's small files, but not its ACL, and they must not part.
	text := string(must(os.ReadFile(m.file.Path)))
	write(t, m.file.Dir(), "trustmesh.yaml", strings.Replace(text, "  - {type: agent, id: a0, external: true}", "", 1))
	d.fill(8 << 10)
	for range 4 { // In whichever order they are written.
		d.refuses(compile)
	}
}

func TestAFullDiskKeepsASavedLogin(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	// Like many a provider's, these refresh tokens are good once.
	var refreshes atomic.Int32
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch body := string(must(io.ReadAll(r.Body))); {
		case r.URL.Path == "/api/v1/auth/login":
			_, _ = io.WriteString(w, `{"jwt":"first","jwt_expires":"2001-01-01T00:00:00Z"}`)
		case r.URL.Path == "/api/v1/auth/refresh" && strings.Contains(body, "only-once") && refreshes.Add(1) == 1:
			_, _ = io.WriteString(w, `{"access_token":"second","refresh_token":"next","expires_in":3600}`)
		case r.Header.Get("Authorization") == "Bearer second":
			_, _ = io.WriteString(w, `{"user":{"id":"ada"}}`)
		default:
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer gateway.Close()
	command := func(args ...string) proctest.Command {
		return proctest.Command{Path: proctest.Trustmesh(t), Args: append(args, "--gateway", gateway.URL), Stdin: "a password", Env: []string{"XDG_CONFIG_HOME=" + d.dir}}
	}
	login, whoami := command("login", "--username", "ada"), command("iam", "whoami")
	proctest.Run(t, login).Output()
	for path, saved := range d.files() {
		check(t, os.WriteFile(path, bytes.Replace(saved, []byte("{"), []byte(`{"refresh_token":"only-once",`), 1), 0o600))
	}
	d.fill(0)
	d.refuses(login)
	d.refuses(whoami)
	d.free()
	check(t, holds("ada")(outcome(t, whoami)))
}

func diskLayout(t *testing.T, d *disk) (_ layout, hub string) {
	backend, _ := startCounter(t)
	address := proctest.FreeAddress(t)
	return layout{stateDir: filepath.Join(d.dir, "state"), files: bridgeFiles(backend), components: fmt.Sprintf(`
  - {type: hub, id: hub, bind_address: %q, admin_token: the-hubs-admin-token}
  - {type: node, id: depot, config_file: node.yaml}`, address)}, "http://" + address
}

// Each start gets a little further, so the disk fills in the middle of every kind of file.
func TestAFirstStartOnAFullDiskIsFinishedByTheNext(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	l, _ := diskLayout(t, d)
	m := prepare(t, l)
	for room := 0; room < 64<<10; room += 4 << 10 {
		d.fill(room)
		if p := proctest.Run(t, d.on(m.command("up"))); p.Wait() != 1 || !strings.Contains(p.Stderr(), diskAdvice) {
			t.Fatalf("with room for %d bytes, the start exited with %d", room, p.Wait())
		}
	}
	d.free()
	m.up()
	check(t, holds("hello")(m.ask("echo", "hello")))
}

func TestAHubsFirstStartOnAFullDiskIsFinishedByTheNext(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	hub := proctest.Command{Path: proctest.Trustmesh(t), Args: []string{
		"hub", "--issuer", startProvider(t, 0).URL, "--policy-file", write(t, t.TempDir(), "policies.yaml", policyFile),
		"--listen", "/ip4/127.0.0.1/tcp/0", "--bind-address", "127.0.0.1:0", "--keys-db", filepath.Join(d.dir, "keys.db"),
	}}
	for room := 0; room <= 20<<10; room += 4 << 10 {
		check(t, os.RemoveAll(filepath.Join(d.dir, "keys.db")))
		d.fill(room)
		if p := proctest.Run(t, d.on(hub)); p.Wait() != 1 || !strings.Contains(p.Stderr(), diskAdvice) {
			t.Fatalf("with room for %d bytes, the hub exited with %d", room, p.Wait())
		}
		d.free()
		p := proctest.Start(t, hub)
		p.Line("ready")
		p.Kill()
	}
}

// untilFull repeats a write until it is refused: a database may have some room of its own.
func untilFull(t *testing.T, what string, write func() error) {
	t.Helper()
	for range 2000 {
		if err := write(); err != nil {
			if !strings.Contains(err.Error(), diskAdvice) {
				t.Errorf("%s failed without naming the cause and the fix: %v", what, err)
			}
			return
		}
	}
	t.Errorf("%s never failed", what)
}

func awaitAdvice(t *testing.T, p *proctest.Process, message string) {
	t.Helper()
	brokertest.Until(t, "the log has the cause and the fix of: "+message, func() bool {
		return slices.ContainsFunc(strings.Split(p.Stderr(), "\n"), func(line string) bool {
			return strings.Contains(line, message) && strings.Contains(line, diskAdvice)
		})
	})
}

func (d *disk) awaitFile(name string, changed func(text string) bool) {
	d.t.Helper()
	brokertest.Until(d.t, name+" is written", func() bool {
		text, err := os.ReadFile(filepath.Join(d.dir, "state", name))
		return err == nil && changed(string(text))
	})
}

const somePeer = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

func TestAMeshOutlivesAFullDisk(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	l, hub := diskLayout(t, d)
	l.components += "\n  - {type: agent, id: holder, external: true}"
	m := start(t, l)
	held := m.hold("holder", 0)
	d.servers = append(d.servers, m.Process)
	admin := func(method, path string) (string, error) {
		return fetch(m.request(method, hub+path, "the-hubs-admin-token", nil))
	}
	var tasks, users, revoked []string
	send := func() error {
		task, err := m.send("echo", a2ahttp.NewSend(a2a.SendMessage, "kept"))
		if err == nil {
			tasks = append(tasks, task.ID)
		}
		return err
	}
	named := func(names *[]string, store func(name string) error) func() error {
		return func() error {
			name := unique() + "-"
			err := store(name)
			if err == nil {
				*names = append(*names, name)
			}
			return err
		}
	}
	create := named(&users, func(name string) error { return succeeded(m.manage("create-user", `"user":{"username":"`+name+`"}`)) })
	revoke := named(&revoked, func(name string) error { return m.revoke("task", name) })
	rotateHub := func() error { return succeeded(admin(http.MethodPost, "/admin/rotate")) }
	check(t, errors.Join(send(), create(), revoke(), succeeded(admin(http.MethodPost, "/admin/ban?peer="+somePeer))))
	keys := must(m.get("/.well-known/jwks.json"))

	slow := a2ahttp.NewSend(a2a.SendMessage, "hello")
	slow.ReturnImmediately = true
	running := must(m.send("holder", slow)).ID
	brokertest.Until(t, "the task is running", func() bool { return held.running.Load() == 1 })

	d.fill(1 << 20) // There is room for the decision in the audit trail, but not for the task.
	untilFull(t, "a large task", func() error { return succeeded(m.ask("echo", letters(2<<20))) })
	awaitAdvice(t, m.Process, "the task store failed")
	d.fill(0)
	untilFull(t, "a task", send)
	untilFull(t, "a new user", create)
	untilFull(t, "a revocation", revoke)
	untilFull(t, "the hub's rotation", rotateHub)
	held.letGo()
	awaitAdvice(t, m.Process, "could not write the audit trail")
	check(t, holds("kept")(m.post("/api/v1/tasks", `{"operation":"get","task_id":"`+tasks[0]+`"}`)))
	if p := proctest.Run(t, d.on(m.command("keys", "rotate", "web"))); p.Wait() != 1 || !strings.Contains(p.Stderr(), diskAdvice) {
		t.Errorf("a rotation exited with %d", p.Wait())
	}

	d.free()
	brokertest.Until(t, "the gateway is ready", func() bool { return succeeded(m.get("/readyz")) == nil })
	check(t, errors.Join(send(), create(), revoke(), rotateHub()))
	brokertest.Until(t, "the task that ended meanwhile is stored", func() bool {
		return holds(`"state":"completed"`)(m.post("/api/v1/tasks", `{"operation":"get","task_id":"`+running+`"}`)) == nil
	})
	m.Kill()
	d.servers = nil
	m.up()
	for _, task := range tasks {
		check(t, holds(`"answer":"kept"`)(m.post("/api/v1/tasks", `{"operation":"get","task_id":"`+task+`"}`)))
		check(t, holds(task)(m.get("/api/v1/platform/audit?task="+task)))
	}
	for _, name := range users {
		check(t, holds(name)(m.manage("get-user", `"user_id":"`+name+`"`)))
	}
	for _, name := range revoked {
		check(t, holds(name)(m.get("/api/v1/platform/revocations")))
	}
	check(t, errors.Join(holds(somePeer)(admin(http.MethodGet, "/admin/ban")), holds(keys)(m.get("/.well-known/jwks.json")), send()))
	for _, name := range []string{"web/tasks.db", "web/audit.db", "iam/iam.db"} {
		db, verdict := must(database.Open(t.Context(), filepath.Join(d.dir, "state", name))), ""
		if err := errors.Join(db.Read.QueryRowContext(t.Context(), "PRAGMA integrity_check").Scan(&verdict), db.Close()); verdict != "ok" {
			t.Errorf("%s: %s %v", name, verdict, err)
		}
	}
}

// These two have a disk to themselves, so the rest of the mesh goes on changing what they store.
func TestAnAgentAndANodeServeFromAFullDiskAndThenCatchUp(t *testing.T) {
	t.Parallel()
	d := newDisk(t)
	backend, _ := startCounter(t)
	u := startUpstream(t, 0)
	m := start(t, layout{files: bridgeFiles(backend), components: fmt.Sprintf(`
  - {type: hub, id: hub}
  - {type: agent, id: up, upstream: %q, calls: [hub]}
  - {type: node, id: depot, config_file: node.yaml, external: true}
  - {type: agent, id: apart, external: true}`, u.URL)})
	own := strings.NewReplacer("apart, external: true", "apart, builtin: echo", ", external: true", "").Replace(string(must(os.ReadFile(m.file.Path))))
	config := write(t, m.file.Dir(), "own.yaml", own)
	for _, id := range []string{"apart", "depot"} {
		d.servers = append(d.servers, proctest.Start(t, proctest.Command{
			Path: proctest.Trustmesh(t), Args: []string{"run", id, "--config", config, "--state-dir", filepath.Join(d.dir, "state")},
			Env: []string{"TRUSTMESH_BROKER_PASSWORD=" + must(launch.Password(m.file, must(m.file.Find(id))))},
		}))
	}
	apart, depot := d.servers[0], d.servers[1]
	apart.Line("ready")
	depot.Line("ready")
	m.awaitCard(t, "up", "from upstream")
	anything := func(string) bool { return true }
	d.awaitFile("apart/revocations.json", anything)
	d.awaitFile("depot/peer/view.json", anything)

	apart.Pause() // So that the disk fills in the middle of a rotation.
	ring := must(trustcard.OpenKeyRing(filepath.Join(d.dir, "state", "apart")))
	next := must(ring.Rotate(time.Now()))
	d.fill(0)
	apart.Resume()
	check(t, m.revoke("user", "while-full"))
	const rotationFailed = "cannot update the key ring"
	awaitAdvice(t, apart, rotationFailed)
	awaitAdvice(t, apart, "could not store the revocation list")
	awaitAdvice(t, depot, "could not save bans and revocations")
	check(t, holds("hello")(m.ask("apart", "hello")))
	m.awaitService(t, u.delegationURL(t, m))

	d.free()
	brokertest.Until(t, "the rotation is done", func() bool { return ring.Reload() == nil && ring.Current().ID() == next })
	d.awaitFile("apart/revocations.json", func(text string) bool { return strings.Contains(text, "while-full") })
	d.awaitFile("depot/peer/view.json", func(text string) bool {
		return bytes.Contains(must(base64.StdEncoding.DecodeString(field(text, "snapshot"))), []byte("while-full"))
	})
	check(t, holds("hello")(m.ask("apart", "hello")))
	if times := strings.Count(apart.Stderr(), rotationFailed); times != 1 {
		t.Errorf("one fault was logged %d times", times)
	}
}
