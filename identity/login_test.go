package identity_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestALoginPassesAtAnotherGatewayAndNeverAsATaskToken(t *testing.T) {
	w := newWorld()
	want := identity.Login{User: ada, ID: "s1", Provider: "oidc", Expires: w.now.Add(time.Hour)}
	want.User.AuthTime = time.UnixMilli(start*1000 - 999)
	token := brokertest.Must(w.signer(web).SignLogin(want))

	got, issuer, err := w.verifier(mobile).VerifyLogin(token)
	want.User.Scopes, want.Expires = nil, want.Expires.Add(300*time.Second)
	if err != nil || issuer != "web" || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v from %q and %v, want %+v", got, issuer, err, want)
	}
	_, err = w.verifier(planner, requiring()).Verify(set(bare(web), tokenProperty, token))
	if refusal, ok := errors.AsType[*identity.Refusal](err); !ok || refusal.Reason != identity.TaskMismatch {
		t.Errorf("as a task token: %v", err)
	}
	if _, _, err := w.verifier(mobile, with(identity.Settings{Disabled: true})).VerifyLogin(token); err == nil {
		t.Error("it passes with trust off")
	}
}

func TestLoginsThatAreRefused(t *testing.T) {
	w := newWorld()
	good := baseClaims.with(fields{"task_id": "", "jti": "s1", "provider": "azure"})
	if login, _, err := w.verifier(mobile).VerifyLogin(w.craft(web, nil, good)); err != nil ||
		login.User.IdP != "azure" || login.User.AuthTime.Unix() != start || login.User.Scopes != nil {
		t.Fatalf("a login without idp and auth_time: %+v, %v", login, err)
	}
	for name, c := range map[string]struct {
		by      trustcard.Component
		changes fields
		want    identity.Reason
	}{
		"a task token":      {web, fields{"task_id": "t1"}, identity.TaskMismatch},
		"bound":             {web, fields{"bind": bind(bare(web), "planner")}, identity.TaskMismatch},
		"no task_id":        {web, fields{"task_id": absent}, identity.Malformed},
		"no jti":            {web, fields{"jti": absent}, identity.Malformed},
		"no provider":       {web, fields{"provider": absent}, identity.Malformed},
		"a local user":      {web, fields{"idp": "local"}, identity.Malformed},
		"a local provider":  {web, fields{"provider": "local"}, identity.Malformed},
		"from an agent":     {planner, fields{"iss": "planner"}, identity.NotAGateway},
		"in another's name": {mobile, nil, identity.UnknownKey},
		"expired":           {web, fields{"iat": start - 900, "exp": start - 300}, identity.Expired},
		"a day-old sign-in": {web, fields{"auth_time": start - 86400}, identity.Expired},
		"signed in later":   {web, fields{"auth_time": start + 301}, identity.NotYetValid},
		"too large":         {web, fields{"name": strings.Repeat("x", 32<<10)}, identity.TooLarge},
	} {
		_, _, err := w.verifier(mobile).VerifyLogin(w.craft(c.by, nil, good.with(c.changes)))
		if refusal, ok := errors.AsType[*identity.Refusal](err); !ok || refusal.Reason != c.want {
			t.Errorf("%s: got %v, want %s", name, err, c.want)
		}
	}
}

func TestLoginsThatAreNotSigned(t *testing.T) {
	w := newWorld()
	good := identity.Login{User: ada, ID: "s1", Expires: w.now.Add(time.Hour)}
	if _, err := w.signer(planner).SignLogin(good); err == nil || !strings.Contains(err.Error(), "only a gateway") {
		t.Errorf("an agent gets %v", err)
	}
	for want, spoil := range map[string]func(*identity.Login){
		`other than "local"`: func(l *identity.Login) { l.User.IdP = "local" },
		"auth time":          func(l *identity.Login) { l.User.AuthTime = time.Time{} },
		"UTF-8":              func(l *identity.Login) { l.User.Subject = "\xff" },
		"fewer roles":        func(l *identity.Login) { l.User.Roles = []string{strings.Repeat("x", 32<<10)} },
	} {
		login := good
		spoil(&login)
		if _, err := w.signer(web).SignLogin(login); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
