package callertest

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Stage is a broker for an Example, which has no test to own one.
type Stage struct {
	testing.TB
	*brokertest.Broker
	cleanups []func()
}

// NewStage starts a broker with logins for the gateway web, the IAM service
// iam, and agents that may all call each other.
func NewStage(agentIDs ...string) *Stage {
	members := []acl.Member{brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.IAM, "iam")}
	for _, id := range agentIDs {
		members = append(members, brokertest.Member(trustcard.Agent, id, acl.AllAgents))
	}
	s := &Stage{}
	s.Broker = brokertest.Start(s, brokertest.Config{Members: members})
	return s
}

// Ask sends text to an agent as the user alice, and returns the answer.
func (s *Stage) Ask(agentID, text string) string {
	web := NewGateway(s, s.Broker, "web", identity.Config{}, caller.Config{})
	return brokertest.Must(brokertest.Must(web.Client.Open(web.Call(User("alice"), agentID, text))).Wait(s.Context(), nil)).Task.Text()
}

// Close stops all that was started on the stage.
func (s *Stage) Close() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}

// Cleanup implements [testing.TB].
func (s *Stage) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

// Context implements [testing.TB].
func (*Stage) Context() context.Context { return context.Background() }

// Fatal implements [testing.TB].
func (*Stage) Fatal(args ...any) { panic(fmt.Sprint(args...)) }

// Helper implements [testing.TB].
func (*Stage) Helper() {}
