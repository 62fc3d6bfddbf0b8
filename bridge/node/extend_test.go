package node_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/registry"
)

// taskHolder has a task's tokens, and shows a node whichever it likes. It follows no
// hub, so only the node can end its calls.
type taskHolder struct {
	*client
	at []string
}

func (w *world) holder() taskHolder {
	return taskHolder{w.client(user("u-1")), w.provider("").info().Addresses}
}

type change func(*policy.MintRequest)

// taskToken lasts five minutes from the world's present.
func (c *client) taskToken(id string, changes ...change) []byte {
	request := policy.MintRequest{
		Identity: user("u-1", "finance", "staff"), Peer: c.ID(), Expires: c.w.now().Add(time.Hour),
		Task: &policy.Task{ID: "t-1", Actors: []string{"planner", "clerk"}},
	}
	request.Identity.DependsOn = []policy.Dependency{
		{Kind: registry.RevokedTask, Name: "sub-1"}, {Kind: registry.RevokedToken, Name: id},
	}
	for _, f := range changes {
		f(&request)
	}
	return must(c.w.Hub().Mint(c.w.Context(), request))(c.w).Token
}

func (w *world) advance(d time.Duration) { w.ahead.Add(int64(d)) }

func (h taskHolder) show(token []byte) error {
	_, err := h.hello(h.at, wire.ProtocolRenew, token, warehouse)
	return err
}

func (h taskHolder) session(token []byte) network.Stream {
	return must(h.hello(h.at, wire.ProtocolMCP, token, warehouse))(h.w)
}

func (h taskHolder) reply(token []byte) *bufio.Reader {
	response := must(h.rawHTTP(h.at, token, "/inference/llm/stream"))(h.w) //nolint:bodyclose // The stream is reset.
	lines := bufio.NewReader(response.Body)
	must(lines.ReadString('\n'))(h.w)
	return lines
}

func wantCut(t *testing.T, stream io.Reader) {
	t.Helper()
	_, err := io.Copy(io.Discard, stream)
	if err == nil || os.IsTimeout(err) {
		t.Errorf("the stream was not cut: %v", err)
	}
}

func wantOpen(t *testing.T, session network.Stream) {
	t.Helper()
	check(t, wire.WriteFrame(session, []byte(`{"jsonrpc":"2.0","id":1,"method":"ping"}`)))
	must(wire.ReadFrame(session, wire.MaxMessageBytes))(t)
}

func ofAnotherTask(r *policy.MintRequest) { r.Task.ID = "t-2" }

func TestARenewalExtendsItsOwnCallsUntilItExpires(t *testing.T) {
	w := newWorld(t)
	h := w.holder()
	first := h.taskToken("a")
	session, reply, other := h.session(first), h.reply(first), h.session(h.taskToken("a", ofAnotherTask))
	w.advance(3 * time.Minute)
	check(t, h.show(h.taskToken("b")))
	check(t, h.show(first)) // It shortens nothing.
	overtaken := h.session(first)
	w.advance(3 * time.Minute)
	wantCut(t, other)
	wantOpen(t, session)
	wantOpen(t, overtaken)
	w.readChunks(t, reply)
	w.advance(3 * time.Minute)
	wantCut(t, session)
	wantCut(t, overtaken)
}

func TestWhatIsNoRenewalOfACall(t *testing.T) {
	w := newWorld(t)
	h, stranger := w.holder(), w.client(user("u-1"))
	session := h.session(h.taskToken("a"))
	expired := h.taskToken("b", func(r *policy.MintRequest) { r.Expires = w.now().Add(time.Minute) })
	w.advance(3 * time.Minute)
	const noCall, lacks = "has no open call of the user", "lacks the email, a group or a role"
	for name, c := range map[string]struct {
		change change
		reason string
	}{
		"another user":     {func(r *policy.MintRequest) { r.Identity.Subject = "u-2" }, noCall + ` "u-2"`},
		"another issuer":   {func(r *policy.MintRequest) { r.Identity.Issuer = "https://other.test" }, noCall},
		"another task":     {ofAnotherTask, `the task "t-2"`},
		"no task":          {func(r *policy.MintRequest) { r.Task = nil }, `the task ""`},
		"another sub-task": {func(r *policy.MintRequest) { r.Identity.DependsOn[0].Name = "sub-2" }, noCall},
		"fewer actors":     {func(r *policy.MintRequest) { r.Task.Actors = []string{"clerk"} }, noCall},
		"another order":    {func(r *policy.MintRequest) { slices.Reverse(r.Task.Actors) }, noCall},
		"another peer's":   {func(r *policy.MintRequest) { r.Peer = stranger.ID() }, "the token is for the peer"},
		"a lost group":     {func(r *policy.MintRequest) { r.Identity.Groups = []string{"finance"} }, lacks},
		"another email":    {func(r *policy.MintRequest) { r.Identity.Email = "u@example.org" }, lacks},
	} {
		t.Run(name, func(t *testing.T) { wantError(t, h.show(h.taskToken("b", c.change)), c.reason) })
	}
	wantError(t, taskHolder{stranger, h.at}.show(stranger.taskToken("b")), noCall)
	wantError(t, h.show(expired), "the token expired")
	wantError(t, h.show([]byte("no token")), "not a Biscuit")
	wantError(t, h.show(nil), "there is no token")
	revoked := h.taskToken("c")
	check(t, w.revoke(registry.RevokedToken, "c"))
	h.awaitRefusal(revoked)
	wantError(t, h.show(revoked), `the token "c" is revoked`)

	wantOpen(t, session)
	w.advance(3 * time.Minute)
	wantCut(t, session)
}

// awaitRefusal waits until a revocation has reached the node.
func (h taskHolder) awaitRefusal(token []byte) {
	eventually(h.w.T, "the revocation", func() error {
		stream, err := h.hello(h.at, wire.ProtocolAuth, token, warehouse)
		if err != nil {
			return nil //nolint:nilerr // The refusal is what is waited for.
		}
		return errors.Join(errors.New("the token is still admitted"), stream.Close())
	})
}

func TestARenewalRevivesNothing(t *testing.T) {
	w := newWorld(t)
	h := w.holder()
	session := h.session(h.taskToken("a"))
	w.advance(6 * time.Minute)
	// The reason depends on whether the node has looked at its clock yet.
	err := h.show(h.taskToken("b"))
	if err == nil {
		t.Error("a call was renewed after its token had expired")
	}
	wantCut(t, session)
	eventually(t, "the node to forget the call", func() error {
		err := h.show(h.taskToken("b"))
		if !strings.Contains(fmt.Sprint(err), "has no open call") {
			return fmt.Errorf("the renewal gave %w", err)
		}
		return nil
	})
}

func TestARenewalThatLacksAServiceEndsThatCall(t *testing.T) {
	w := newWorld(t)
	h := w.holder()
	first := h.taskToken("a")
	session, reply := h.session(first), h.reply(first)
	w.advance(3 * time.Minute)
	narrowed := h.taskToken("b", func(r *policy.MintRequest) {
		r.Task.Narrowed, r.Task.Scopes = true, []string{"inference:llm:call"}
	})
	wantError(t, h.show(narrowed), "no grant covers mcp://warehouse")
	wantCut(t, session)
	witness := h.session(h.taskToken("a", func(r *policy.MintRequest) {
		r.Task.ID, r.Expires = "t-2", w.now().Add(2*time.Minute)
	}))
	w.advance(3 * time.Minute)
	wantCut(t, witness)
	w.readChunks(t, reply)
}

func TestARenewalShedsNoRevocation(t *testing.T) {
	for name, revocation := range map[string]registry.Revocation{
		"the first token, long expired": {Kind: registry.RevokedToken, Name: "a"},
		"a replaced token":              {Kind: registry.RevokedToken, Name: "b"},
		"the newest token":              {Kind: registry.RevokedToken, Name: "c"},
		"the user's first sign-in":      {Kind: registry.RevokedUser, Name: "u-1"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			h := w.holder()
			session := h.session(h.taskToken("a"))
			for _, id := range []string{"b", "c"} {
				w.advance(2 * time.Minute)
				check(t, h.show(h.taskToken(id, func(r *policy.MintRequest) { r.Identity.AuthTime = w.now() })))
			}
			w.advance(90 * time.Second)
			wantOpen(t, session)
			check(t, w.revoke(revocation.Kind, revocation.Name))
			wantCut(t, session)
		})
	}
}

func TestRenewalsCannotPileUp(t *testing.T) {
	w := newWorld(t)
	h := w.holder()
	session := h.session(h.taskToken("a"))
	var err error
	for i := 0; i < 20 && err == nil; i++ {
		w.advance(2 * time.Second)
		err = h.show(h.taskToken("b"))
	}
	wantError(t, err, "renew less often")
	wantOpen(t, session)
}
