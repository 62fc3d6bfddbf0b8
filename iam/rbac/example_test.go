package rbac_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/rbac"
	"github.com/trustmesh/trustmesh/identity"
)

func Example() {
	regime, err := rbac.Open(rbac.Config{RolesFile: "testdata/roles.yaml", UsersFile: "testdata/users.yaml", HomeIdP: "https://idp.test"})
	if err != nil {
		panic(err)
	}
	defer regime.Close()

	// In a gateway, iam.Combine has an authenticator fill this in.
	who := iam.Identity{User: &iam.User{Claims: identity.Claims{Subject: "u1", IdP: "https://idp.test", Email: "payables@example.org"}}}
	claims, err := regime.Attest(context.Background(), who, nil)
	fmt.Println(claims.Roles, claims.Scopes, err)
	// Output: [clerk] [agent:bill_*:delegate tool:artifact:load] <nil>
}
