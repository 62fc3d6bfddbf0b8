package sso_test

import (
	"testing"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/allowall"
	"github.com/trustmesh/trustmesh/iam/iamtest"
)

func TestBothAuthenticatorsKeepTheContract(t *testing.T) {
	w := start(t)
	regime := iam.Combine(iam.Parts{Authenticators: []iam.Regime{w.AccessTokens(), w.ProviderTokens()}, Authoriser: allowall.New()})
	for name, credential := range map[string]string{"access token": w.signIn(), "provider token": w.provider.token(nil)} {
		t.Run(name, func(t *testing.T) {
			iamtest.Run(t, iamtest.Fixture{
				Regime: regime, Agent: iam.Resource{Workspace: iam.DefaultWorkspace, Flow: "planner"},
				Allowed: iamtest.Caller{Credential: credential}, Refused: []string{w.provider.token(object{"aud": "crm"})},
			})
		})
	}
}
