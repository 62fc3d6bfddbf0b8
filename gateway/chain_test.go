package gateway

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/taskrun"
	"github.com/trustmesh/trustmesh/internal/taskstore"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (l *link) lines() []string {
	lines := []string{fmt.Sprintf("%s %s: signed by %q, %s by %s", l.Kind, l.To, l.Signer, l.Evidence, l.Witness)}
	for i := range l.Links {
		lines = append(lines, l.Links[i].lines()...)
	}
	return lines
}

func TestAnAgentsAccountNeverPassesForTheGateways(t *testing.T) {
	record := taskstore.Record{Agent: "front", Turn: taskstore.Turn{Gateway: "web", Key: "k"}, Task: &a2a.Task{Metadata: a2a.Metadata{
		taskrun.KeyReceipt: json.RawMessage(`"receipt"`),
		taskwire.KeyDelegations: json.RawMessage(`[
			{"agent":"back","key":"k","evidence":"verified","witness":"web","signer":"web","receipt":"r","delegations":[
				{"kind":"hub","agent":"hub","key":"k","delegations":[{"kind":"node","agent":"peer"}]}]},
			{"kind":"gateway","agent":"web"}]`),
	}}}
	want := []string{
		`agent front: signed by "web", verified by web`,
		`agent back: signed by "front", reported by front`,
		`hub hub: signed by "back", reported by back`,
		`node peer: signed by "hub", reported by back`,
		`agent web: signed by "", reported by front`,
	}
	if got := chainOf(record).lines(); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	record.Metadata, record.Turn.Key = nil, "" // Trust is off.
	if got := chainOf(record).lines(); !slices.Equal(got, []string{`agent front: signed by "", observed by web`}) {
		t.Errorf("got %q", got)
	}
}

func TestEachUnheardComponentIsAskedOnceAndFewAtATime(t *testing.T) {
	views := map[trustcard.Component]*componentView{}
	for i := range maxCardAsks + 3 {
		views[brokertest.Must(trustcard.NewComponent(trustcard.Agent, fmt.Sprint("a", i)))] = &componentView{Replicas: make([]replicaView, max(0, 1-i))}
	}
	var r rollCall
	var asked []int
	for _, ms := range []int64{0, 999, 1000, 2000} {
		asked = append(asked, len(r.due(views, time.UnixMilli(ms))))
	}
	if want := []int{maxCardAsks, 0, 2, 0}; !slices.Equal(asked, want) {
		t.Errorf("asked %v, want %v", asked, want)
	}
}
