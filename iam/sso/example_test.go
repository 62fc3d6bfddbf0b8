package sso_test

import (
	"context"
	"fmt"
	"log"
	"net/http"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/identity"
)

func ExampleNew() {
	var (
		member     *identity.Member // the gateway's, from identity.Join
		authoriser iam.Regime       // such as iam/rbac
	)
	signOn, err := sso.New(context.Background(), member, sso.Config{
		OIDC:        &sso.OIDC{Issuer: "https://login.example.org", ClientID: "mesh"},
		CallbackURI: "https://mesh.example.org/api/v1/auth/callback",
		Authoriser:  authoriser,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer signOn.Close()

	http.HandleFunc("GET /api/v1/auth/login", signOn.Login)
	http.HandleFunc("GET /api/v1/auth/callback", signOn.Callback)
	http.HandleFunc("POST /api/v1/auth/refresh", signOn.Refresh)
	regime := iam.Combine(iam.Parts{
		Authenticators: []iam.Regime{signOn.AccessTokens(), signOn.ProviderTokens()},
		Authoriser:     authoriser,
	})
	fmt.Println(regime.Authenticate(context.Background(), "a bearer token"))
}

func ExampleConfig_Check() {
	cfg := sso.Config{OIDC: &sso.OIDC{Issuer: "http://login.example.org", ClientID: "mesh"}}
	fmt.Println(cfg.Check())
	// Output: the issuer must use https unless it is on loopback, since its keys decide who anyone is
}
