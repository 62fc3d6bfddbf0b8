package simulation_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"path"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/internal/taskwire"
)

const (
	tokenProperty = "userIdentityJWT"
	hopsProperty  = "identityHops"
	noticeLevel   = "_ended"
)

// tokenKind is what a token was sent for. It goes by the request's method, and not
// by what the token claims.
type tokenKind string

const (
	work    tokenKind = "work"
	control tokenKind = "control"
	renewal tokenKind = "renewal"
)

// link has the claims of a token or a hop that the checks need.
type link struct {
	User    string `json:"sub"`
	Turn    string `json:"turn"`
	Expires int64  `json:"exp"`
	Replica string `json:"replica"`
	ID      string `json:"jti"`
}

// tap reads the wire into the history, whose lock guards it.
type tap struct {
	*history
	replicas map[string]string // by instance
	jobOf    map[string]string // by turn
	seen     map[string]bool   // the jtis of requests, to tell a copy
}

func newTap(h *history) *tap {
	return &tap{h, map[string]string{}, map[string]string{}, map[string]bool{}}
}

// subscribed learns a replica's instance from the topic of its own requests.
func (t *tap) subscribed(replica string, filter broker.Filter) {
	if parent, last := path.Split(filter.String()); strings.Contains(parent, "/request/") {
		t.record(func(moment) { t.replicas[last] = replica })
	}
}

func (t *tap) published(m broker.Message) {
	if chain := chainOf(m); chain != nil {
		t.request(m, chain)
	}
	if topic, _ := namespace.ParseReply(m.Topic); topic.Final {
		if response, err := a2a.ParseResponse(m.Body); err == nil && response.Error != nil {
			refused := refusal{topic.Task.String(), response.Error.Reason()}
			t.record(func(moment) { t.refusals = append(t.refusals, refused) })
		}
	}
}

func (t *tap) request(m broker.Message, chain []string) {
	rpc, _ := taskwire.ParseRequest(m.Body)
	r := request{kind: kindOf(rpc)}
	for _, compact := range chain {
		r.links = append(r.links, readLink(compact))
	}
	last := r.links[len(r.links)-1]
	t.record(func(now moment) {
		if t.seen[last.ID] {
			return
		}
		if t.seen[last.ID] = true; r.kind == work {
			t.jobOf[last.Turn] = readOrder(rpc.Message.Text()).Job
		}
		r.at, r.job, r.replica = now, t.jobOf[last.Turn], t.replicas[last.Replica]
		t.requests = append(t.requests, r)
	})
}

func (t *tap) delivered(replica string, m broker.Message) {
	var batch struct{ Ended []notice.Ended }
	if path.Base(m.Topic.String()) != noticeLevel || json.Unmarshal(m.Body, &batch) != nil {
		return
	}
	t.record(func(now moment) {
		for _, ended := range batch.Ended {
			if _, before := t.heard[hearing{ended.Turn, replica}]; !before {
				t.heard[hearing{ended.Turn, replica}] = now
			}
		}
	})
}

// chainOf returns a message's token and hops, or nil.
func chainOf(m broker.Message) []string {
	token, hops := m.Properties.Get(tokenProperty), m.Properties.Get(hopsProperty)
	switch {
	case token == "":
		return nil
	case hops == "":
		return []string{token}
	}
	return append([]string{token}, strings.Split(hops, ",")...)
}

func readLink(compact string) (l link) {
	claims := brokertest.Must(base64.RawURLEncoding.DecodeString(strings.Split(compact, ".")[1]))
	if err := json.Unmarshal(claims, &l); err != nil {
		panic(err)
	}
	return l
}

func kindOf(rpc a2a.Request) tokenKind {
	switch {
	case rpc.Method.Sends():
		return work
	case rpc.Method == taskwire.MethodRenew:
		return renewal
	}
	return control
}

func isOffer(m broker.Message) bool {
	return m.Properties.Get(taskwire.PropSignal) == taskwire.Yes && bytes.Contains(m.Body, []byte(`"offer"`))
}
