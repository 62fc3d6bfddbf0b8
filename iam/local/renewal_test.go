package local_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/brokertest"
)

var useBilling = iam.Check{Capability: iam.CapAgent, Resource: billing}

func renewing(who iam.Identity) iam.Identity {
	who.Renewal = true
	return who
}

// clerk creates a reader, and returns them as known by an API key and by a sign-in.
func (w *world) clerk() (byKey, byLogin iam.Identity) {
	w.t.Helper()
	key := w.user("default", "clerk", `"roles":["reader"],"password":"`+password+`"`)
	return w.signIn(key), w.signIn(w.login("clerk", password))
}

// wantBarred checks that an identity gets neither a decision in its favour nor claims.
func (w *world) wantBarred(who iam.Identity, cause string) {
	w.t.Helper()
	if w.allowed(who, useBilling) {
		w.t.Errorf("%+v may use billing", who)
	}
	if _, err := w.Attest(w.t.Context(), who, []iam.Resource{billing}); !errors.Is(err, iam.ErrDenied) || !strings.Contains(err.Error(), cause) {
		w.t.Errorf("attesting %+v gave %v, want a denial with %q", who, err, cause)
	}
}

func (w *world) attested(who iam.Identity) string {
	w.t.Helper()
	claims, err := w.Attest(w.t.Context(), who, []iam.Resource{billing, {Workspace: "vault", Flow: "secret"}})
	if err != nil {
		w.t.Fatal(err)
	}
	return fmt.Sprintf("%+v", claims)
}

func TestARenewalOutlastsItsSignIn(t *testing.T) {
	each(t, func(w *world) {
		_, loggedOut := w.clerk()
		lapsed, before := w.signIn(w.login("clerk", password)), w.attested(loggedOut)
		w.as(loggedOut, "logout", `{}`)
		w.wantBarred(loggedOut, "logged out")
		w.pass(lapsed.Expires.Sub(start) + time.Second)
		w.wantBarred(lapsed, "has expired")
		for _, who := range []iam.Identity{loggedOut, lapsed} {
			if !w.allowed(renewing(who), useBilling) {
				w.t.Errorf("%+v gets no renewal", who)
			}
			w.want(w.attested(renewing(who)), before)
		}
	})
}

func TestNoRenewalForAUserWhoIsGone(t *testing.T) {
	t.Parallel()
	for operation, cause := range map[string]string{"disable-user": "disabled", "delete-user": "deleted"} {
		t.Run(operation, func(t *testing.T) {
			w := onSQLite(t)
			byKey, byLogin := w.clerk()
			w.do(operation, `{"user_id":"clerk"}`)
			w.wantBarred(renewing(byKey), cause)
			w.wantBarred(renewing(byLogin), cause)
		})
	}
}

func TestNoRenewalUnderARevokedKey(t *testing.T) {
	each(t, func(w *world) {
		revoked, _ := w.clerk()
		kept := w.signIn(w.key("clerk"))
		w.do("revoke-api-key", `{"key_id":%q}`, revoked.TokenID)
		w.wantBarred(renewing(revoked), "revoked")
		if !w.allowed(renewing(kept), useBilling) {
			w.t.Error("the user's other key gets no renewal")
		}
	})
}

func TestNoRenewalOfALostRight(t *testing.T) {
	w := onSQLite(t)
	byKey, byLogin := w.clerk()
	w.do("update-user", `{"user_id":"clerk","user":{"roles":[]}}`)
	for _, who := range []iam.Identity{renewing(byKey), renewing(byLogin)} {
		if w.allowed(who, useBilling) {
			t.Errorf("%+v may still use billing", who)
		}
		claims := brokertest.Must(w.Attest(t.Context(), who, []iam.Resource{billing}))
		w.want(fmt.Sprint(claims.Roles, claims.Scopes), "[] []")
	}
}

func TestARenewalHoldsNoMoreThanItsUser(t *testing.T) {
	w := onSQLite(t)
	byKey, byLogin := w.clerk()
	for _, who := range []iam.Identity{byKey, byLogin} {
		w.want(w.attested(renewing(who)), w.attested(who))
		for _, check := range []iam.Check{
			{Capability: iam.CapAgent, Resource: iam.Resource{Workspace: "vault", Flow: "secret"}},
			{Capability: iam.CapTasksAll, Resource: billing}, {Capability: iam.CapUsersWrite}, {Capability: iam.CapIAMAdmin},
		} {
			if w.allowed(renewing(who), check) {
				t.Errorf("a reader's renewal passes %+v", check)
			}
		}
	}
}

func TestARenewalNeedsTheCredentialThatBeganTheTask(t *testing.T) {
	w := onSQLite(t)
	byKey, _ := w.clerk()
	for handle, cause := range map[string]string{
		"":                 "not one of this regime's",
		`{"user":"admin"}`: "revoked or logged out",
		`{"user":"admin","key":"` + byKey.TokenID + `"}`: "revoked or logged out",
	} {
		w.wantBarred(iam.Identity{Handle: handle}, cause)
		w.wantBarred(renewing(iam.Identity{Handle: handle}), cause)
	}
}

// A new API key would turn a sign-in that has ended into a credential that lasts.
func TestASignInThatHasEndedManagesNothingAsARenewal(t *testing.T) {
	w := onSQLite(t)
	_, loggedOut := w.clerk()
	lapsed := w.signIn(w.login("clerk", password))
	w.as(loggedOut, "logout", `{}`)
	w.pass(lapsed.Expires.Sub(start) + time.Second)
	for cause, who := range map[string]iam.Identity{"logged out": loggedOut, "has expired": lapsed} {
		w.refused(cause, renewing(who), "create-api-key", `{"self":true,"key":{"name":"later"}}`)
	}
	w.want(w.do("list-api-keys", `{"user_id":"clerk"}`).get("api_keys.name"), "test")
}
