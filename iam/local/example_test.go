package local_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/local"
)

func Example() {
	dir, err := os.MkdirTemp("", "iam")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	ctx, key := context.Background(), "an-example-key-of-some-length"
	regime, err := local.Open(ctx, local.Config{Database: filepath.Join(dir, "iam.db"), BootstrapToken: key})
	if err != nil {
		panic(err)
	}
	defer func() { _ = regime.Close() }()

	who, err := regime.Authenticate(ctx, key)
	if err != nil {
		panic(err)
	}
	claims, err := regime.Attest(ctx, who, []iam.Resource{{Flow: "planner"}, {Flow: "billing"}})
	fmt.Println(claims.IdP, claims.Subject, claims.Name, claims.Scopes, err)
	// Output: local admin Administrator [agent:planner:delegate agent:billing:delegate] <nil>
}
