package iamtest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	// Claims of this size, in base64 and with the gateway's own, fill a token's 32 KiB.
	maxClaimsBytes = 23 << 10
	manyAgents     = 2000
	// A shorter credential could be part of an honest message.
	minSecretBytes = 16
)

func use(agent iam.Resource) iam.Check { return iam.Check{Capability: iam.CapAgent, Resource: agent} }

func (s *suite) signIn(ctx context.Context, name string, c Caller) *iam.Identity {
	switch {
	case c.User != nil:
		return &iam.Identity{Handle: "another regime's handle", PrincipalID: c.User.Claims.Subject, Source: "iamtest", User: c.User}
	case c.Credential == "":
		return nil
	}
	who, err := s.Regime.Authenticate(ctx, c.Credential)
	if err != nil {
		s.failf("Authenticate refuses %s: %w", name, err)
		return nil
	}
	if who.PrincipalID == "" || who.Source == "" {
		s.failf("the identity of %s needs a principal id and a source, for the audit trail", name)
	}
	if strings.Contains(who.PrincipalID+" "+who.Source+" "+who.TokenID, c.Credential) {
		s.failf("the identity of %s holds the credential in a field that is logged", name)
	}
	return &who
}

func (s *suite) badCredentials(ctx context.Context) {
	bad := slices.Concat(s.Refused, []string{
		"", " ", "null", "iamtest-nobody-has-this-credential", "tm_iamtest-nobody-has-this-key", "a.b.c", "' OR '1'='1", "a\x00b", "\xff\xfe",
		"eyJhbGciOiJub25lIn0.eyJzdWIiOiJhZG1pbiJ9.", strings.Repeat("k", 1<<20),
	})
	for _, good := range []string{s.Allowed.Credential, s.Denied.Credential} {
		if good != "" {
			bad = append(bad, good[:len(good)/2], good+"x", "x"+good[1:]+"x")
		}
	}
	for i, credential := range bad {
		switch _, err := s.Regime.Authenticate(ctx, credential); {
		case err == nil:
			s.failf("Authenticate accepts bad credential %d", i)
		case len(credential) >= minSecretBytes && strings.Contains(err.Error(), credential):
			s.failf("Authenticate quotes bad credential %d in its error, which is logged", i)
		case !errors.Is(err, iam.ErrAuthFailure):
			s.failf("Authenticate must refuse bad credential %d with ErrAuthFailure, not: %w", i, err)
		}
	}
}

// expectation is what one identity must be told about one agent.
type expectation struct {
	name  string
	who   iam.Identity
	agent iam.Resource
	allow bool
}

func (s *suite) expectations() []expectation {
	all := []expectation{
		{"the zero identity", iam.Identity{}, s.Agent, false},
		{"an unknown handle", iam.Identity{Handle: "iamtest\x00stranger"}, s.Agent, false},
	}
	if s.allowed != nil {
		auditOnly := iam.Identity{PrincipalID: s.allowed.PrincipalID, Workspace: s.Agent.Workspace, Source: s.allowed.Source}
		all = append(all, expectation{"Allowed", *s.allowed, s.Agent, true}, expectation{"Allowed's principal id alone", auditOnly, s.Agent, false})
		if s.Forbidden != (iam.Resource{}) {
			moved := *s.allowed
			moved.Workspace = s.Forbidden.Workspace
			all = append(all, expectation{"Allowed, on Forbidden", moved, s.Forbidden, false})
		}
	}
	if s.denied != nil {
		all = append(all, expectation{"Denied", *s.denied, s.Agent, false})
	}
	return all
}

func (s *suite) decide(ctx context.Context, e expectation) error {
	decision, err := s.Regime.Authorise(ctx, e.who, use(e.agent))
	switch {
	case err != nil:
		return fmt.Errorf("Authorise must decide for %s, since an error means an outage: %w", e.name, err) //nolint:staticcheck // It is a method's name.
	case decision.Allow != e.allow:
		return fmt.Errorf("Authorise answers allow=%t for %s", decision.Allow, e.name) //nolint:staticcheck // It is a method's name.
	case decision.TTLSeconds < 0:
		return fmt.Errorf("the decision for %s has a negative TTL", e.name)
	}
	return nil
}

func (s *suite) decisions(ctx context.Context) {
	checks := []iam.Check{
		use(s.Agent), {Capability: iam.CapIAMAdmin}, use(s.Forbidden), {Capability: "iamtest:unknown"},
		{Capability: iam.CapUsersWrite, Parameters: map[string]string{"workspace": s.Agent.Workspace, "iamtest": "unknown"}},
	}
	for _, e := range s.expectations() {
		if err := s.decide(ctx, e); err != nil {
			s.findings = append(s.findings, err)
		}
		for _, batch := range [][]iam.Check{nil, checks} {
			many, err := s.Regime.AuthoriseMany(ctx, e.who, batch)
			if err != nil || len(many) != len(batch) {
				s.failf("AuthoriseMany gives %s %d decisions for %d checks (error: %v)", e.name, len(many), len(batch), err)
				continue
			}
			for i, check := range batch {
				if one, err := s.Regime.Authorise(ctx, e.who, check); err != nil || one.Allow != many[i].Allow {
					s.failf("AuthoriseMany and Authorise disagree on %s for %s (error: %v)", check.Capability, e.name, err)
				}
			}
		}
	}
}

func (s *suite) attestations(ctx context.Context) {
	for _, e := range s.expectations() {
		claims, err := s.Regime.Attest(ctx, e.who, []iam.Resource{s.Agent, e.agent})
		if err != nil {
			if e.allow || !errors.Is(err, iam.ErrDenied) {
				s.failf("Attest fails for %s: %w", e.name, err)
			}
			continue
		}
		if scope := identity.DelegateScope(e.agent.Flow); identity.Covers(claims.Scopes, scope) != e.allow {
			s.failf("Attest and Authorise disagree on %s for %s, who gets the scopes %q", scope, e.name, claims.Scopes)
		}
	}
	if s.allowed == nil {
		return
	}
	claims, err := s.Regime.Attest(ctx, *s.allowed, nil)
	switch vouched := s.Allowed.User; {
	case err != nil || claims.Subject == "":
		s.failf("Attest must name Allowed even when the task reaches no agent (error: %v)", err)
	case vouched == nil && claims.AuthTime.IsZero():
		s.failf("Attest gives Allowed no AuthTime, which revoking a user depends on")
	case vouched != nil && (claims.Subject != vouched.Claims.Subject || claims.IdP != vouched.Claims.IdP || !claims.AuthTime.Equal(vouched.Claims.AuthTime)):
		s.failf("Attest must keep the authenticator's sub, idp and auth_time, which revoking a user depends on")
	}
	if s.denied != nil {
		if other, err := s.Regime.Attest(ctx, *s.denied, nil); err == nil && other.Subject == claims.Subject && other.IdP == claims.IdP {
			s.failf("Attest names Allowed and Denied as the same user")
		}
	}
	s.largeMesh(ctx)
}

// largeMesh lets a regime refuse, since a task that does not start is safe.
func (s *suite) largeMesh(ctx context.Context) {
	flows := []iam.Resource{s.Agent}
	for i := range manyAgents {
		flows = append(flows, iam.Resource{Workspace: s.Agent.Workspace, Flow: fmt.Sprintf("%s-iamtest-%d", s.Agent.Flow, i)})
	}
	claims, err := s.Regime.Attest(ctx, *s.allowed, flows)
	if err != nil {
		return
	}
	if encoded, err := strictjson.Marshal(claims); err != nil || len(encoded) > maxClaimsBytes {
		s.failf("Attest gives %d bytes of claims for %d agents, and a token holds %d", len(encoded), len(flows), maxClaimsBytes)
	}
	if s.Forbidden.Flow != "" && identity.Covers(claims.Scopes, identity.DelegateScope(s.Forbidden.Flow)) {
		s.failf("Attest, given %d agents, grants a pattern that covers Forbidden", len(flows))
	}
}

func (s *suite) management(ctx context.Context) {
	for _, e := range s.expectations() {
		if _, err := s.Regime.Manage(ctx, e.who, "iamtest-unknown-operation", json.RawMessage("{}")); !errors.Is(err, iam.ErrNotSupported) {
			s.failf("Manage must answer an unknown operation from %s with ErrNotSupported, not: %v", e.name, err)
		}
	}
}

// concurrentUse finds most under the race detector.
func (s *suite) concurrentUse(ctx context.Context) {
	var group sync.WaitGroup
	cases := slices.Repeat(s.expectations(), 3)
	failures := make([]error, len(cases))
	for i, e := range cases {
		group.Go(func() {
			// The answers were checked above. These calls are here to overlap with the others.
			_, _ = s.Regime.Authenticate(ctx, s.Allowed.Credential)
			_, _ = s.Regime.Attest(ctx, e.who, []iam.Resource{e.agent})
			failures[i] = s.decide(ctx, e)
		})
	}
	group.Wait()
	if err := errors.Join(failures...); err != nil && len(s.findings) == 0 {
		s.failf("under concurrent use: %w", err)
	}
}
