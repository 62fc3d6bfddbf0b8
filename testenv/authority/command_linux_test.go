package authority_test

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
)

const commandMesh = `components:
  - {type: gateway, id: web, listen: "127.0.0.1:0"} # main
  - {type: iam, id: iam} # main
  - {type: agent, id: shell, exec: [sh], calls: [shell], agent: {max_concurrent: 64}} # main
  - {type: agent, id: stubborn, external: true, calls: [shell]}
`

// fanScript delegates to its own agent three times over. If nothing stops it, 64 commands run at once and 121 in
// all, and each ends by itself within a minute. The last generation, 4, starts only after a long pause.
const fanScript = `generation=$1
echo "$generation $$" >>started
case $generation in
3) sleep 15 ;;
4) exec sleep 20 ;;
esac
for n in 1 2 3; do
	curl --silent --noproxy '*' --max-time 50 "$TRUSTMESH_DELEGATE/a2a/shell" --data '{
		"jsonrpc": "2.0", "id": 1, "method": "message/send", "params": {"message": {"messageId": "'$$-$n'",
		"role": "user", "parts": [{"kind": "text", "text": "exec sh fan '$((generation + 1))'"}]}}}' &
	sleep 0.5
done
wait
`

func TestACancelStopsAnAgentThatDelegatesToItself(t *testing.T) {
	wantFanToStop(t, func(m *mesh) (client, string) {
		admin := m.admin("shell")
		return admin, admin.start("exec sh fan 0")
	})
}

// A tree that is small enough to be harmless never outruns a cancel, so here none reaches it.
func TestACancelStopsATreeThatItDoesNotReach(t *testing.T) {
	wantFanToStop(t, func(m *mesh) (client, string) {
		r, admin := m.rogue("stubborn"), m.admin("stubborn")
		id, request := r.take(admin)
		r.send(request, "shell", "exec sh fan 0", identity.Terms{})
		return admin, id
	})
}

func wantFanToStop(t *testing.T, begin func(*mesh) (owner client, taskID string)) {
	onEachBroker(t, commandMesh, func(m *mesh) {
		m.write("fan", fanScript)
		m.write("started", "")
		started := func() []string {
			return slices.Collect(strings.Lines(string(brokertest.Must(os.ReadFile(m.path("started"))))))
		}
		other := m.user(m.newReader("otto"), "shell")
		admin, id := begin(m)
		brokertest.Until(m.t, "the tree is growing fast", func() bool { return len(started()) >= 15 })

		before, cancelled := len(started()), time.Now()
		admin.cancel(id)
		brokertest.Until(m.t, "every command has ended", func() bool {
			alive := func(line string) bool { return proctest.Alive(strings.Fields(line)[1]) }
			return !slices.ContainsFunc(started(), alive)
		})
		m.logTime("every command had ended", cancelled)
		m.wantState(other.send("true"), a2a.StateCompleted, "")

		settled := len(started())
		time.Sleep(3 * time.Second) // An absence cannot be waited for.
		all, lastStart := started(), brokertest.Must(os.Stat(m.path("started"))).ModTime()
		m.t.Logf("measured: %d commands became %d, and the last started %s after the cancel",
			before, len(all), lastStart.Sub(cancelled).Round(time.Millisecond))
		if len(all) > settled || slices.ContainsFunc(all, func(line string) bool { return line[0] == '4' }) {
			m.t.Errorf("commands went on starting: %d became %d, and then %d", before, settled, len(all))
		}
	})
}

// Package crash has the other ways to end a command, on NATS.
func TestACommandEndsWithAKilledUpOnMosquitto(t *testing.T) {
	m, strays := newMesh(t, mosquitto, proctest.Trustmesh(t), commandMesh), proctest.NewStrays(t)
	up := m.up("main")
	m.admin("shell").start(strays.Stay())
	strays.AwaitStarted(4)
	up.Kill()
	strays.AwaitGone(4)
}
