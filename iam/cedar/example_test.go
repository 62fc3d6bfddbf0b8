package cedar_test

import (
	"context"
	"fmt"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/cedar"
	"github.com/trustmesh/trustmesh/identity"
)

func Example() {
	regime, err := cedar.Open(cedar.Config{PolicyFile: "testdata/policies.cedar", Gateway: "web"})
	if err != nil {
		panic(err)
	}
	defer regime.Close()

	// In a gateway, iam.Combine has an authenticator fill this in.
	who := iam.Identity{User: &iam.User{Claims: identity.Claims{Subject: "u1", IdP: "https://idp.test", Groups: []string{"finance"}}}}
	claims, err := regime.Attest(context.Background(), who, []iam.Resource{{Flow: "bill_eu"}, {Flow: "payroll"}})
	fmt.Println(claims.Scopes, err)
	// Output: [agent:bill_eu:delegate] <nil>
}
