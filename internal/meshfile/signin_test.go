package meshfile_test

import (
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam/sso"
)

const loneGateway = "components:\n  - {type: gateway, id: web}\n"

func TestTheOIDCBlock(t *testing.T) {
	f := loadGood(t, fileHead+`oidc: {issuer: "https://idp.test", client_id: mesh, client_secret: s, audiences: [api], scopes: [groups],
  ca_file: ca.pem, groups_claim: teams, roles_claim: realm_access.roles}
sam_access_token: {ttl_seconds: 60}
allowed_redirect_urls: [/console]
`+loneGateway)
	web := f.Components[0]
	want := sso.Config{
		OIDC: &sso.OIDC{
			Issuer: "https://idp.test", ClientID: "mesh", ClientSecret: "s", Audiences: []string{"api"}, Scopes: []string{"groups"},
			CAFile: filepath.Join(f.Dir(), "ca.pem"), Claims: sso.ClaimNames{Groups: "teams", Roles: "realm_access.roles"},
		},
		CallbackURI: "https://mesh.test/api/v1/auth/callback", RedirectTargets: []string{"/", "/console"}, AccessTokenTTL: time.Minute,
	}
	if got := web.SSO("https://mesh.test/", f.Dir()); !reflect.DeepEqual(got, want) || !web.UseAuthorization {
		t.Errorf("got %+v with %+v", got, got.OIDC)
	}
}

func TestSignInVariablesWinOverTheFile(t *testing.T) {
	text := fileHead + "external_auth_service_url: https://file.test\nsam_access_token: {enabled: false}\n" + loneGateway
	for name, value := range map[string]string{
		"EXTERNAL_AUTH_SERVICE_URL": "https://auth.test", "EXTERNAL_AUTH_PROVIDER": "azure", "EXTERNAL_AUTH_CALLBACK": "https://mesh.test/back",
		"FRONTEND_AUTH_LOGIN_URL": "/in", "FRONTEND_REDIRECT_URL": "/home", "FRONTEND_USE_AUTHORIZATION": "False",
	} {
		t.Setenv(name, value)
	}
	web, want := loadGood(t, text).Components[0], sso.Config{
		OAuth2Service: &sso.OAuth2Service{URL: "https://auth.test", Provider: "azure"},
		CallbackURI:   "https://mesh.test/back", RedirectTargets: []string{"/home"}, DisableAccessTokens: true,
	}
	if got := web.SSO("https://other.test", ""); !reflect.DeepEqual(got, want) || web.UseAuthorization || web.LoginURL != "/in" {
		t.Errorf("got %+v from %+v", got, web.SignInSettings)
	}
	for _, name := range []string{"FRONTEND_REDIRECT_URL", "FRONTEND_USE_AUTHORIZATION"} {
		t.Setenv(name, "nope")
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("a bad %s gives %v", name, err)
		}
	}
}

func TestBadSignInSettingsNameTheirLine(t *testing.T) {
	for line, want := range map[string]string{
		`oidc: {client_id: mesh}`:                                        "needs an issuer",
		`oidc: {issuer: "https://idp.test"}`:                             "needs a client id",
		`oidc: {issuer: "http://idp.test", client_id: mesh}`:             "must use https",
		`oidc: {issuer: "https://idp.test/{tenantid}", client_id: mesh}`: "concrete tenant",
		`sam_access_token: {ttl_seconds: 0}`:                             "at least 1",
		`external_auth_service_url: auth.test`:                           "must look like",
		`external_auth_callback_uri: /back`:                              "must look like",
		`frontend_redirect_url: "//other.test"`:                          "redirect target",
		`allowed_redirect_urls: ["javascript:go()"]`:                     "redirect target",
		`frontend_auth_login_url: "javascript:go()"`:                     "login URL",
	} {
		_, err := loadText(t, fileHead+line+"\n"+loneGateway)
		if err == nil || !strings.Contains(err.Error(), "mesh.yaml:3") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q at line 3", line, err, want)
		}
	}
}
