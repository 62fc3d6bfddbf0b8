package iam_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/trustmesh/trustmesh/iam"
)

func ExampleDenyAll() {
	_, err := iam.DenyAll().Authenticate(context.Background(), "any key")
	fmt.Println(errors.Is(err, iam.ErrAuthFailure))
	// Output: true
}

func TestDenyAllAllowsNothing(t *testing.T) {
	regime, who := iam.DenyAll(), iam.Identity{Handle: "admin"}
	if got, err := regime.AuthoriseMany(t.Context(), who, []iam.Check{{Capability: iam.CapAgent}, {}}); err != nil || !slices.Equal(got, make([]iam.Decision, 2)) {
		t.Errorf("authorise: %v, %v", got, err)
	}
	if _, err := regime.Attest(t.Context(), who, nil); !errors.Is(err, iam.ErrDenied) {
		t.Errorf("attest: %v", err)
	}
	if _, err := regime.Manage(t.Context(), who, "list-users", nil); !errors.Is(err, iam.ErrNotSupported) {
		t.Errorf("manage: %v", err)
	}
}
