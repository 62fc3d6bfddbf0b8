package identity_test

import (
	"crypto/elliptic"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

func TestTheVerifiedUser(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := set(set(w.send(), "userId", "root"), "clientId", "mobile")
	request := verify(t, w.verifier(planner), m, accepted)
	u := request.User()
	u.Scopes()[0], u.Roles()[0], u.Groups()[0] = "*", "admin", "admins"
	wantEqual(t, identity.Claims{
		Subject: u.ID(), IdP: u.IdP(), Name: u.Name(), Email: u.Email(), Roles: u.Roles(), Groups: u.Groups(),
		Scopes: u.Scopes(), Workspace: u.Workspace(), AuthTime: u.AuthTime(),
	}, ada)
	wantEqual(t, fmt.Sprint(u.Verified(), request.Bound(), u.HasScope("tool:readAll"), u.HasScope("tool:write")), "true true true false")
	wantEqual(t, fmt.Sprint([]any{u.Issuer(), u.Chain(), request.Caller(), request.Task()}), "[web [] gateway/web t1]")
	wantEqual(t, request.Expires().Unix(), start+3600+300)
	wantEqual(t, identity.User{}.Verified(), false)
}

func TestAnUnverifiedEmailIsLeftOut(t *testing.T) {
	t.Parallel()
	w := newWorld()
	for mark, want := range map[any]string{absent: "a@b.test", nil: "a@b.test", true: "a@b.test", "true": "a@b.test", false: "", "false": "", 0: ""} {
		user := verify(t, w.verifier(planner), w.base(fields{"email": "a@b.test", "email_verified": mark}), accepted).User()
		wantEqual(t, user.Email(), want)
		wantEqual(t, user.Name(), "ada")
	}
}

func TestRequireBinding(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v := w.verifier(planner, func(c *identity.Config) { c.RequireBinding = true })
	verify(t, v, w.base(nil), identity.Unbound)
	verify(t, v, w.base(fields{"bind": nil}), identity.Unbound)
	verify(t, v, w.base(fields{"task_id": "t2"}), identity.TaskMismatch)
	verify(t, v, w.send(), accepted)
}

func TestRequireScopes(t *testing.T) {
	t.Parallel()
	w := newWorld()
	verify(t, w.verifier(planner, requiring()), w.base(fields{"scopes": absent}), accepted)
	verify(t, w.verifier(planner, requiring("tool:read", "agent:x:invoke")), w.send(), accepted)
	verify(t, w.verifier(planner, requiring("tool:read", "tool:write")), w.send(), identity.MissingScope)
}

func TestATokenIsOnlyAsGoodAsItsCard(t *testing.T) {
	t.Parallel()
	w := newWorld()
	m := w.base(nil)
	delete(w.rings, web)
	w.pass(time.Hour - time.Second)
	verify(t, w.verifier(planner), m, accepted)
	w.pass(time.Second)
	verify(t, w.verifier(planner), m, identity.UnknownIssuer)
}

func TestAReplayNeverPasses(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, m := w.verifier(planner), w.bound(bare(web), fields{"iat": start + 300})
	verify(t, v, m, accepted)
	for range 60 {
		w.pass(10 * time.Second)
		verify(t, v, m, identity.Replayed)
	}
	w.pass(time.Second)
	verify(t, v, m, identity.Stale)

	w.pass(200 * time.Second)
	verify(t, v, w.send(), accepted)
	w.now = time.Unix(start+300, 0) // The clock steps back, after the jti was let go.
	verify(t, v, m, identity.Stale)
}

// Anyone can turn the ECDSA signature (r, s) into (r, n-s), which also holds.
func TestATwinSignatureIsStillAReplay(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, m := w.verifier(planner), w.send()
	parts := strings.Split(m.Properties.Get(tokenProperty), ".")
	signature := brokertest.Must(b64.DecodeString(parts[2]))
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(signature[32:])).FillBytes(signature[32:])
	verify(t, v, m, accepted)
	verify(t, v, set(m, tokenProperty, parts[0]+"."+parts[1]+"."+b64.EncodeToString(signature)), identity.Replayed)
}

func TestOneOfManySimultaneousCopiesPasses(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, m := w.verifier(planner), w.send()
	var passed atomic.Int32
	var all sync.WaitGroup
	for range 32 {
		all.Go(func() {
			v.Admit(m, func(request *identity.Request, _ *identity.Refusal) {
				if request != nil {
					passed.Add(1)
				}
			})
		})
	}
	all.Wait()
	wantEqual(t, passed.Load(), 1)
	wantEqual(t, v.Refusals(), map[identity.Reason]uint64{identity.Replayed: 31})
}

func TestEachSignerHasItsOwnShare(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, first := w.verifier(planner, with(identity.Settings{ReplayShare: 2})), w.bound(bare(web), nil)
	verify(t, v, first, accepted)
	verify(t, v, withBody(w.send(), "{}"), identity.MessageMismatch)
	verify(t, v, w.send(), accepted)
	verify(t, v, w.send(), identity.Overloaded)
	verify(t, v, first, identity.Replayed)
	verify(t, v, w.base(nil), accepted)
	verify(t, v, w.hop(billing, nil), accepted) // It has the same jti as first.
	w.pass(400 * time.Second)
	verify(t, v, w.send(), accepted)
}

func TestARefusalIsAnsweredOnlyOnAResponseTopic(t *testing.T) {
	t.Parallel()
	w := newWorld()
	for replyTo, answered := range map[string]bool{
		topics + "gateway/response/web/t1": true, topics + "agent/response/billing/t9": true,
		"": false, topics + "gateway/status/web/t1": false, topics + "trust/agent/planner": false, topics + "agent/request/billing/x": false,
		topics + "gateway/response/web/*": false, "other/a2a/v1/gateway/response/web/t1": false,
	} {
		refusal, _ := errors.AsType[*identity.Refusal](errorOf(w.verifier(planner).Verify(set(bare(web), "replyTo", replyTo))))
		if refusal.TaskID != "t1" || refusal.Replies.Wants(true) != answered {
			t.Errorf("replyTo %q: got the task %q and %s", replyTo, refusal.TaskID, refusal.Replies)
		}
	}
	refusal, _ := errors.AsType[*identity.Refusal](errorOf(w.verifier(planner).Verify(set(bare(web), "taskId", "\x1b[2J"))))
	wantEqual(t, refusal.TaskID, "")
}

func TestRefusalsAreLoggedAndCountedWithoutSecrets(t *testing.T) {
	t.Parallel()
	w := newWorld()
	core, logs := observer.New(zap.DebugLevel)
	v := w.verifier(planner, func(c *identity.Config) { c.Logger = zap.New(core) })
	logged := func(m broker.Message, want identity.Reason) string {
		var refusal *identity.Refusal
		v.Admit(m, func(_ *identity.Request, r *identity.Refusal) { refusal = r })
		entries := logs.TakeAll()
		wantEqual(t, len(entries), 1)
		wantEqual(t, entries[0].ContextMap()["reason"], any(string(want)))
		return fmt.Sprintf("%s %v %+v %+v", entries[0].Message, entries[0].ContextMap(), refusal, refusal.Replies)
	}
	table, counts := w.table(), map[identity.Reason]uint64{}
	delete(table, accepted)
	for want, cases := range table {
		for name, m := range cases {
			counts[want]++
			text, p := logged(m, want), m.Properties
			secrets := strings.Join([]string{p.Get(tokenProperty), p.Get("authToken"), p.Get(hopsProperty), p.Get("replyKey")}, ".")
			for _, secret := range strings.FieldsFunc(secrets, func(c rune) bool { return c == '.' || c == ',' }) {
				if len(secret) >= 16 && strings.Contains(text, secret[:16]) || len(text) > 2000 {
					t.Errorf("%s: the log holds a secret, or too much: %.2000s", name, text)
				}
			}
		}
	}
	wantEqual(t, v.Refusals(), counts)

	text := logged(w.base(fields{"iat": start + 301}), identity.NotYetValid)
	if !strings.Contains(text, "2027-01-15T08:05:01Z") || !strings.Contains(text, "2027-01-15T08:00:00Z") {
		t.Errorf("the log does not show both clocks: %s", text)
	}
}

func verdicts(report identity.Report, verdict identity.Verdict) (checks []string) {
	for _, f := range report.Findings {
		if f.Verdict == verdict {
			checks = append(checks, strings.TrimSpace(f.Check+" "+string(f.Reason)))
		}
	}
	return checks
}

func TestInspect(t *testing.T) {
	t.Parallel()
	w := newWorld()
	v, m := w.verifier(planner), w.hop(billing, nil)
	verify(t, v, m, accepted)
	wantEqual(t, verdicts(v.Inspect(m), identity.Skipped), []string{"is for this replica", "not revoked", "its turn has not ended", "not a replay"})
	w.revoke()
	report := v.Inspect(m)
	wantEqual(t, verdicts(report, identity.Failed), nil)
	wantEqual(t, verdicts(report, identity.Skipped), []string{"is for this replica", "its turn has not ended", "not a replay"})
	if len(report.Links) != 2 || !strings.Contains(string(report.Links[0]), `"iss":"web"`) || !strings.Contains(string(report.Links[1]), `"iss":"billing"`) {
		t.Errorf("the links are %s", report.Links)
	}

	wantEqual(t, verdicts(v.Inspect(withBody(w.bound(bare(web), fields{"nbf": start + 400, "scopes": absent}), "{}")), identity.Failed),
		[]string{"valid now not_yet_valid", "is for this message message_mismatch", "holds the required scopes missing_scope"})
	wantEqual(t, verdicts(v.Inspect(set(w.send(), "taskId", "t2")), identity.Failed), []string{"is for this task task_mismatch"})
	wantEqual(t, verdicts(v.Inspect(w.base(nil)), identity.Skipped), []string{"is for this replica", "is for this message", "fresh", "its turn has not ended", "not a replay"})

	report = v.InspectToken(w.send().Properties.Get(tokenProperty))
	wantEqual(t, report.Reason, accepted)
	wantEqual(t, verdicts(report, identity.Skipped), []string{
		"is for this task", "is for this agent", "is for this replica", "is for this message", "reply topics are allowed",
		"is good for this use", "its turn has not ended", "holds the required scopes", "not a replay",
	})
	wantEqual(t, verdicts(v.InspectToken("junk"), identity.Passed), []string{"within limits", "token present"})
	wantEqual(t, v.Refusals(), map[identity.Reason]uint64{})
}
