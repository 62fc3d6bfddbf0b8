// Package iamtest is the conformance suite for IAM regimes. Describe a regime in
// a [Fixture], and call [Run] from a test.
package iamtest

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/remote"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/caller/callertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Fixture is a regime and what it has been set up to decide. The suite changes nothing in it.
type Fixture struct {
	Regime iam.Regime
	// Agent is an agent that Allowed may use and Denied may not.
	Agent iam.Resource
	// Allowed and Denied are two users. Leave one out if the regime can have no such user.
	Allowed, Denied Caller
	// Forbidden, if set, is an agent that not even Allowed may use.
	Forbidden iam.Resource
	// Refused are credentials that must fail, such as expired ones. The suite adds its own.
	Refused []string
}

// Caller is a user. Set one field.
type Caller struct {
	// Credential is one that the regime authenticates.
	Credential string
	// User is another authenticator's word, for a regime that only authorises.
	User *iam.User
}

// Run checks the regime twice: in process, and served by an iam component on a
// real broker on loopback, with ACLs on.
func Run(t *testing.T, f Fixture) {
	t.Helper()
	t.Run("in process", func(t *testing.T) {
		if err := Check(t.Context(), f); err != nil {
			t.Error(err)
		}
	})
	t.Run("over the broker", func(t *testing.T) {
		f := f
		f.Regime = overBroker(t, f.Regime)
		if err := Check(t.Context(), f); err != nil {
			t.Error(err)
		}
	})
}

// Check returns every way in which the regime breaks the contract, or nil. Give
// it a [remote.Client] to check a regime that is written in another language.
func Check(ctx context.Context, f Fixture) error {
	if f.Regime == nil || f.Agent.Workspace == "" || f.Agent.Flow == "" {
		return errors.New("the fixture needs a Regime, and an Agent with its workspace and flow")
	}
	s := &suite{Fixture: f}
	if s.allowed, s.denied = s.signIn(ctx, "Allowed", f.Allowed), s.signIn(ctx, "Denied", f.Denied); len(s.findings) == 0 {
		s.badCredentials(ctx)
		s.decisions(ctx)
		s.attestations(ctx)
		s.management(ctx)
		s.concurrentUse(ctx)
	}
	return errors.Join(s.findings...)
}

type suite struct {
	Fixture
	allowed, denied *iam.Identity
	findings        []error
}

func (s *suite) failf(format string, args ...any) {
	s.findings = append(s.findings, fmt.Errorf(format, args...))
}

func overBroker(t *testing.T, regime iam.Regime) iam.Regime {
	t.Helper()
	b := brokertest.Start(t, brokertest.Config{Members: []acl.Member{brokertest.Member(trustcard.Gateway, "web"), brokertest.Member(trustcard.IAM, "iam")}})
	stop, err := remote.Serve(t.Context(), callertest.Join(t, b, trustcard.IAM, "iam", identity.Config{}).Member, regime)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(stop)
	client, err := remote.Connect(t.Context(), callertest.Join(t, b, trustcard.Gateway, "web", identity.Config{}).Member, "iam")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}
