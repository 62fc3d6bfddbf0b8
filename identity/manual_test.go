package identity_test

import (
	"context"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	contract "github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/remote"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/discovery"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/task/notice"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

func manual() string {
	return strings.ReplaceAll(string(brokertest.Must(os.ReadFile("../docs/protocol.md"))), "\r\n", "\n")
}

func vectors() map[string]broker.Message {
	all := map[string]broker.Message{}
	for _, block := range regexp.MustCompile("(?s)```text vector=(\\S+)\n(.*?)\n\n(.*?)\n```").FindAllStringSubmatch(manual(), -1) {
		head, m := strings.Split(block[2], "\n"), broker.Message{Body: []byte(block[3])}
		m.Topic, _ = broker.ParseTopic(head[0]) // One vector is not a message.
		for _, line := range head[1:] {
			name, value, _ := strings.Cut(line, ": ")
			m = set(m, name, value)
		}
		all[block[1]] = m
	}
	return all
}

type oneUser struct{ contract.Regime }

func (oneUser) Authenticate(_ context.Context, credential string) (contract.Identity, error) {
	if credential != "example" {
		return contract.Identity{}, contract.ErrAuthFailure
	}
	return contract.Identity{Handle: "h1", Workspace: "default", PrincipalID: "ada", Source: "api-key"}, nil
}

func TestManualVectors(t *testing.T) {
	t.Parallel()
	unused := vectors()
	vector := func(name string) broker.Message {
		m, ok := unused[name]
		if !ok {
			t.Fatalf("the manual has no vector %s", name)
		}
		delete(unused, name)
		return m
	}
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{{Component: web}, {Component: planner}, {Component: billing}, {Component: iam}}})
	tap, then := b.Dial(t, brokertest.Tap), func() time.Time { return time.Unix(start, 0) }
	publish := func(m broker.Message) { wantEqual(t, tap.Publish(t.Context(), m), nil) }
	first := join(t, b, identity.Config{Component: planner, Now: then})
	second := join(t, b, identity.Config{Component: billing, Now: then})
	service := join(t, b, identity.Config{Component: iam, Now: then})
	for _, card := range []broker.Message{vector("card-web"), vector("card-planner")} {
		for _, member := range []*identity.Member{first, second, service} {
			wantEqual(t, member.Registry().Accept(card), nil)
		}
	}

	m := vector("request")
	token := m.Properties.Get(tokenProperty)
	wantEqual(t, m.Topic.Filter(), namespace.Requests(planner)[0])
	request := verify(t, first.Verifier, m, accepted)
	wantEqual(t, fmt.Sprint([]any{request.User().ID(), request.Caller(), request.Bound()}), "[ada gateway/web true]")
	user := verify(t, second.Verifier, set(vector("hop"), tokenProperty, token), accepted).User()
	wantEqual(t, fmt.Sprint(user.Chain(), user.Scopes()), "[planner] [agent:billing:delegate]")

	reply := vector("reply")
	ours := brokertest.Must(first.SignReply(request.Replies(), 1, true, reply.Body))
	wantEqual(t, set(set(ours, "instance", ""), "receipt", ""), set(set(reply, "instance", ""), "receipt", ""))
	named, err := second.VerifyReceipt(reply.Properties.Get("receipt"), planner, task1, reply.Body)
	wantEqual(t, err, nil)
	wantEqual(t, any(named), claimsOf(token)["jti"])

	result := vector("artifacts")
	wantEqual(t, taskwire.Digest(brokertest.Must(a2a.ParseResponse(result.Body)).Task.Artifacts), result.Properties.Get("digest"))
	wantEqual(t, digest(result.Properties.Get("input")), result.Properties.Get("digest"))

	directory, card := discovery.NewDirectory(second, func(string) bool { return false }), vector("agent-card")
	defer directory.Close()
	brokertest.Until(t, "the agent card is accepted", func() bool {
		publish(card) // The directory listens only from its first lookup on.
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		found, err := directory.Lookup(ctx, planner)
		return err == nil && found.Description == "Plans work"
	})

	defer brokertest.Must(remote.Serve(t.Context(), service, oneUser{}))()
	want := vector("service-answer")
	answers := brokertest.Listen(t, tap, want.Topic.Filter())
	publish(vector("service-call"))
	answer := brokertest.Next(t, answers)
	wantEqual(t, string(answer.Body), string(want.Body))
	wantEqual(t, errorOf(service.VerifyData("trustmesh.service-response", iam, answer.Body, answer.Properties.Get("signature"))), nil)

	list := registry.New(registry.Config{Namespace: namespace, Now: then})
	wantEqual(t, list.Accept(vector("card-iam")), nil)
	wantEqual(t, list.AcceptRevocations(vector("revocation-list")), nil)
	wantEqual(t, list.Revoked(registry.RevokedComponent, "billing"), true)
	wantEqual(t, list.AcceptRevocations(vector("revocation-change")), nil)
	wantEqual(t, []bool{list.Revoked(registry.RevokedComponent, "billing"), list.UserRevoked("ada", "corp", then())}, []bool{false, true})

	turnVectors(t, b, vector)

	wantEqual(t, slices.Collect(maps.Keys(unused)), nil)
}

// turnVectors reads the vectors at a replica that is not the one that they name.
func turnVectors(t *testing.T, b *brokertest.Broker, vector func(string) broker.Message) {
	t.Helper()
	then := func() time.Time { return time.Unix(start, 0) }
	first, second := join(t, b, identity.Config{Component: planner, Now: then}), join(t, b, identity.Config{Component: billing, Now: then})
	for _, card := range []broker.Message{vector("card-web-features"), vector("card-planner-features")} {
		wantEqual(t, []error{first.Registry().Accept(card), second.Registry().Accept(card)}, []error{nil, nil})
	}
	request, offer, renewal, cancel := vector("request-replica"), vector("offer"), vector("renewal"), vector("cancel")
	wantEqual(t, slices.ContainsFunc(second.Registry().CardsOf(planner), func(card trustcard.Card) bool {
		return card.Instance.String() == offer.Properties.Get("instance") && card.Has(trustcard.FeatureReplica)
	}), true)

	verify(t, first.Verifier, request, identity.WrongReplica)
	var signal taskwire.Signal
	wantEqual(t, strictjson.Unmarshal(offer.Body, &signal), nil)
	claims := claimsOf(request.Properties.Get(tokenProperty))
	wantEqual(t, fmt.Sprint(claims["replica"], " ", claims["start_by"]), fmt.Sprint(signal.Offer.Replica, " ", signal.Offer.Clock+9000))

	renewed := verify(t, first.Verifier, renewal, accepted)
	wantEqual(t, any(renewed.Terms().Turn), claims["turn"])
	ours := brokertest.Must(first.SignReply(renewed.Replies(), 0, false, offer.Body))
	wantEqual(t, ours.Properties.Get("replyMAC"), offer.Properties.Get("replyMAC"))
	verify(t, second.Verifier, set(vector("hop-on-cancel"), tokenProperty, cancel.Properties.Get(tokenProperty)), identity.ControlOnly)

	heard := make(chan []notice.Ended, 1)
	defer brokertest.Must(notice.Follow(t.Context(), first, first.Verifier, func(all []notice.Ended) { heard <- all }))()
	wantEqual(t, b.Dial(t, brokertest.Tap).Publish(t.Context(), vector("notice")), nil)
	brokertest.Next(t, heard)
	verify(t, first.Verifier, renewal, identity.TaskEnded)
	wantEqual(t, verify(t, first.Verifier, cancel, accepted).Terms().Control, true)
}

func TestManualNamesEveryReasonAndMetadataKey(t *testing.T) {
	t.Parallel()
	text := manual()
	for _, file := range []string{"refusal.go", "../internal/taskwire/taskwire.go", "../internal/taskwire/delegation.go"} {
		constants := regexp.MustCompile(`(?m)^\t(?:\w+ +Reason|(?:Reason|Key)\w+) += "(.+)"$`).FindAllSubmatch(brokertest.Must(os.ReadFile(file)), -1)
		if len(constants) == 0 {
			t.Errorf("%s declares no reason", file)
		}
		for _, constant := range constants {
			if name := string(constant[1]); !strings.Contains(text, "| `"+name+"` |") && !strings.Contains(text, `metadata["`+name+`"]`) {
				t.Errorf("the manual does not explain %s", name)
			}
		}
	}
}
