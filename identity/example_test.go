package identity_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// A gateway signs a user into a request, and an agent accepts it once. On a
// broker, [identity.Join] publishes the card and feeds the registry.
func Example() {
	ns, _ := trustcard.ParseNamespace("acme/prod")
	gateway, _ := trustcard.NewComponent(trustcard.Gateway, "web")
	agent, _ := trustcard.NewComponent(trustcard.Agent, "billing")

	keys, _ := trustcard.EphemeralKeyRing()
	now := time.Now()
	card, _ := trustcard.Card{
		Namespace: ns, Component: gateway, Keys: keys.PublicKeys(now), IssuedAt: now, ExpiresAt: now.Add(5 * time.Minute),
	}.Message(trustcard.Seconds)
	trusted := registry.New(registry.Config{Namespace: ns})
	if err := trusted.Accept(card); err != nil {
		log.Fatal(err)
	}

	signer, _ := identity.NewSigner(identity.Config{Namespace: ns, Component: gateway, Keys: keys})
	signed, _ := signer.SignUser(
		identity.Claims{Subject: "ada", Scopes: []string{identity.DelegateScope("billing")}},
		identity.Outgoing{To: agent, Task: trustcard.NewTaskID(), Body: []byte(`{}`)})

	verifier, _ := identity.NewVerifier(identity.Config{Namespace: ns, Component: agent}, trusted)
	for range 2 {
		request, err := verifier.Verify(signed.Message)
		if refusal, refused := errors.AsType[*identity.Refusal](err); refused {
			fmt.Println("refused:", refusal.Reason)
			continue
		}
		fmt.Println(request.User().ID(), "through", request.User().Issuer())
	}
	// Output:
	// ada through web
	// refused: replayed
}
