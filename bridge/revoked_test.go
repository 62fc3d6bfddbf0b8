package bridge_test

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

// holder keeps a task's Biscuit on a peer of its own. The end of the task does
// not stop it, so only the node can.
type holder struct {
	*p2p.Peer
	token []byte
	task  string
}

func (w *world) holder(user string) holder {
	peer := brokertest.Must(p2p.Start(p2p.Config{}))
	w.t.Cleanup(func() { _ = peer.Close() })
	task, root := w.task(finance(user), "all")
	pass := brokertest.Must(task.Exchange(w.t.Context(), "hub", peer.ID()))
	if err := peer.SetHub(pass.HubAddresses); err != nil {
		w.t.Fatal(err)
	}
	return holder{peer, pass.Biscuit, root}
}

func (h holder) http() *http.Client {
	return &http.Client{Transport: h.Transport(p2p.Call{Token: h.token, Service: policy.Service{Type: "inference", Name: "llama"}})}
}

// open uses the addresses that another peer knows, since the hub may have dropped this one.
func (w *world) open(h holder, guide *p2p.Peer, id string) error {
	for _, known := range guide.Host.Peerstore().PeersWithAddrs() {
		h.Host.Peerstore().AddAddrs(known, guide.Host.Peerstore().Addrs(known), time.Hour)
	}
	session, err := h.Session(w.t.Context(), p2p.Call{Token: h.token, Service: policy.Service{Type: "mcp", Name: "warehouse"}, Peer: id})
	if err == nil {
		_ = session.Close()
	}
	return err
}

func (w *world) startNodeAgain() (peerID string) {
	for _, entry := range w.startNode().FilterMessage("the node is serving").All() {
		peerID, _ = entry.ContextMap()["peer"].(string)
	}
	return peerID
}

func TestRevocationsCutOffOpenStreamsAndOutliveARestart(t *testing.T) {
	w := start(t)
	ada, grace, alan, edsger, bystander := w.holder("ada"), w.holder("grace"), w.holder("alan"), w.holder("edsger"), w.holder("barbara")
	w.stream(bystander.http(), "barbara")
	for _, c := range []struct {
		holder
		user, kind, name string
	}{{ada, "ada", "user", "ada"}, {grace, "grace", "peer", grace.ID()}, {alan, "alan", "task", alan.task}} {
		reply := w.stream(c.http(), c.user)
		w.revoke(c.kind, c.name, false)
		w.wantCutOff(reply)
	}
	if len(w.hungUp) != 0 {
		t.Fatal("a bystander's stream ended too")
	}
	w.stream(edsger.http(), "edsger")

	w.node.Stop()
	w.revoke("user", "edsger", false) // The node must catch up.
	node := w.startNodeAgain()
	if err := w.open(bystander, bystander.Peer, ""); err != nil {
		t.Fatalf("a bystander is refused after the restart: %v", err)
	}
	wantError(t, w.open(ada, bystander.Peer, node), `the user "ada" is revoked`)
	wantError(t, w.open(alan, bystander.Peer, node), `the task "`+alan.task+`" is revoked`)
	brokertest.Until(t, "the node refuses the user revoked while it was down", func() bool { return errors.Is(w.open(edsger, bystander.Peer, node), policy.ErrDenied) })
	if err := w.open(grace, bystander.Peer, node); !errors.Is(err, p2p.ErrUnavailable) {
		t.Fatalf("a revoked peer gets %v, not a closed gate", err)
	}
	task, _ := w.task(finance("grace"), "all")
	_, err := task.Exchange(t.Context(), "hub", grace.ID())
	wantError(t, err, "is banned")

	w.revoke("peer", grace.ID(), true)
	brokertest.Until(t, "the peer is admitted again", func() bool { return w.open(grace, bystander.Peer, node) == nil })
}

func TestARevokedNodeStartsAndServesOnceThatIsLifted(t *testing.T) {
	w := start(t)
	task, _ := w.task(finance("ada"), "all")
	reply := w.stream(w.client.HTTP(task), "ada")
	w.revoke("component", "tools", false)
	w.wantCutOff(reply)
	w.node.Stop()
	// Without a saved token, as when the last one has expired, the node cannot start.
	if err := os.Remove(filepath.Join(w.File.StateDir, "tools", "peer", "credential.json")); err != nil {
		t.Fatal(err)
	}
	w.startNode().Await(t, "the node may not enrol", "the component tools is revoked")
	if _, err := w.whoami(task, "warehouse"); err == nil {
		t.Fatal("a revoked node served")
	}
	w.revoke("component", "tools", true)
	brokertest.Until(t, "the node serves", func() bool {
		_, err := w.whoami(task, "warehouse")
		return err == nil
	})
}
