package revocation_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// BenchmarkReach100Agents times from the call of Revoke until the last of 100
// agents, each on its own login and with its own file, has ended the context of
// that user's running task. ns/op also counts starting the tasks.
func BenchmarkReach100Agents(b *testing.B) {
	const agents = 100
	members := []acl.Member{brokertest.Member(trustcard.IAM, "iam"), brokertest.Member(trustcard.Gateway, "web")}
	for i := range agents {
		members = append(members, brokertest.Member(trustcard.Agent, fmt.Sprint("a", i)))
	}
	mesh := brokertest.Start(b, brokertest.Config{Members: members})
	authority := open(b, mesh, newFile(b), needsList)
	web := callertest.NewGateway(b, mesh, "web", needsList, caller.Config{})
	running, stopped := make(chan struct{}, agents), make(chan time.Time, agents)
	var joining sync.WaitGroup
	for _, member := range members[2:] {
		id := member.Component.ID()
		conn, cfg := mesh.Dial(b, id), agent.Config{Namespace: brokertest.Namespace, ID: id, Trust: identity.Settings{IAM: "iam"}, RevocationsFile: newFile(b)}
		joining.Go(func() {
			a := brokertest.Must(agent.Connect(b.Context(), conn, cfg))
			b.Cleanup(a.Close)
			if err := a.Start(b.Context(), func(ctx context.Context, _ *agent.Task) error {
				running <- struct{}{}
				<-ctx.Done()
				stopped <- time.Now()
				return ctx.Err()
			}); err != nil {
				b.Error(err)
			}
		})
	}
	joining.Wait()

	var took []time.Duration
	for round := 0; b.Loop(); round++ {
		user := callertest.User(fmt.Sprint("user", round))
		var turns []callertest.Turn
		for _, member := range members[2:] {
			turns = append(turns, web.Start(b, web.Call(user, member.Component.ID(), "work")))
		}
		for range agents {
			brokertest.Next(b, running)
		}
		began, slowest := time.Now(), time.Duration(0)
		must(b, authority.Revoke(b.Context(), registry.Revocation{Kind: registry.RevokedUser, Name: user.Subject}))
		for _, turn := range turns {
			slowest = max(slowest, brokertest.Next(b, stopped).Sub(began))
			turn.Ends(b, "canceled", "revoked")
		}
		took = append(took, slowest)
	}
	slices.Sort(took)
	b.ReportMetric(took[len(took)/2].Seconds()*1000, "median-ms")
	b.ReportMetric(took[len(took)-1].Seconds()*1000, "worst-ms")
}
