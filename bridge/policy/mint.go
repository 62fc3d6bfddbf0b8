package policy

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"google.golang.org/protobuf/proto"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
)

// MintRequest describes a token.
type MintRequest struct {
	Identity Identity
	// Peer is the only libp2p peer that can use the token.
	Peer string
	// Expires is when the identity's own credential does.
	Expires time.Time
	// Task is set when a mesh task is exchanged. Such a token never provides.
	Task *Task
	// OmitExpiryCheck leaves out the time check, for verifiers that supply no
	// time. [Verifier] enforces the expiry all the same.
	OmitExpiryCheck bool
}

// Task is the mesh task that a token is made for.
type Task struct {
	ID string
	// Actors are the ids of the agents in the chain, the holder included.
	Actors []string
	// Narrowed says that a hop narrowed the user's scopes. A service is then
	// granted only where Scopes covers type:name:call.
	Narrowed bool
	Scopes   []string
}

// Minted is a signed token. Treat its bytes as a secret.
type Minted struct {
	Token []byte
	// Expires is in whole seconds, and for a task within [MaxTaskLifetime].
	Expires time.Time
}

// Mint signs a token with what the identity's roles grant.
func (p *Policy) Mint(key ed25519.PrivateKey, r MintRequest, now time.Time) (Minted, error) {
	if latest := now.Add(MaxTaskLifetime); r.Task != nil && r.Expires.After(latest) {
		r.Expires = latest
	}
	r.Expires = time.Unix(r.Expires.Unix(), 0).UTC()
	switch {
	case len(key) != ed25519.PrivateKeySize:
		return Minted{}, fmt.Errorf("the root key has %d bytes, and an Ed25519 private key has %d", len(key), ed25519.PrivateKeySize)
	case r.Peer == "":
		return Minted{}, errors.New("a token needs a peer id")
	case r.Task != nil && r.Task.ID == "":
		return Minted{}, errors.New("a token for a task needs the task's id")
	case r.Task != nil && strings.HasPrefix(r.Identity.Subject, nodeSubject):
		return Minted{}, fmt.Errorf("a task's user cannot be %.80q: %s is kept for the nodes of a mesh file", r.Identity.Subject, nodeSubject)
	case !r.Expires.After(now):
		return Minted{}, fmt.Errorf("the credential expired at %s: sign in again", r.Expires.Format(time.RFC3339))
	}
	if err := r.Identity.validate(); err != nil {
		return Minted{}, err
	}
	token, err := sign(key, p.authority(r))
	if err != nil {
		return Minted{}, err
	}
	return Minted{token, r.Expires}, nil
}

// authority collects a token's first block, each statement once.
type authority struct {
	biscuit.ParsedBlock
	seen map[string]bool
}

func (a *authority) isNew(text string) bool {
	fresh := !a.seen[text]
	a.seen[text] = true
	return fresh
}

func (a *authority) add(facts ...biscuit.Predicate) {
	for _, f := range facts {
		if a.isNew(logic.Format(f)) {
			a.Facts = append(a.Facts, biscuit.Fact{Predicate: f})
		}
	}
}

func (a *authority) addEach(name string, values ...string) {
	for _, value := range values {
		if value != "" {
			a.add(fact(name, value))
		}
	}
}

func (a *authority) addCustom(statements []logic.Statement) {
	for _, s := range statements {
		switch {
		case s.Kind == logic.Fact:
			a.add(s.Head)
		case !a.isNew(s.String()):
		case s.Kind == logic.Rule:
			a.Rules = append(a.Rules, s.Queries()...)
		default:
			a.Checks = append(a.Checks, biscuit.Check{Queries: s.Queries()})
		}
	}
}

func (p *Policy) authority(r MintRequest) biscuit.ParsedBlock {
	a, id := authority{seen: map[string]bool{}}, r.Identity
	names := p.rolesOf(id)
	a.addEach(factUser, id.Subject)
	a.addEach(factIssuer, id.Issuer)
	a.addEach(factEmail, id.Email)
	a.addEach(factGroup, id.Groups...)
	a.addEach(factRole, names...)
	a.add(fact(factNode, r.Peer), fact(factClientPeer, r.Peer), termFact(factExpiration, biscuit.Date(r.Expires)))
	if !id.AuthTime.IsZero() {
		a.add(termFact(factAuthTime, biscuit.Integer(id.AuthTime.UnixMilli())))
	}
	for _, d := range id.DependsOn {
		a.add(fact(factDependsOn, string(d.Kind), d.Name))
	}
	if !r.OmitExpiryCheck {
		a.Checks = append(a.Checks, expiryCheck(r.Expires))
	}

	var sum role
	for _, name := range names {
		one := p.roles[name]
		sum.services, sum.provides = append(sum.services, one.services...), append(sum.provides, one.provides...)
		sum.targets, sum.custom = append(sum.targets, one.targets...), append(sum.custom, one.custom...)
	}
	if r.Task != nil {
		a.addEach(factTask, r.Task.ID)
		a.addEach(factActor, r.Task.Actors...)
		sum.provides = nil
		if r.Task.Narrowed {
			sum.services = narrow(sum.services, r.Task.Scopes)
		}
	}
	a.addRole(sum)
	if p.restrictsProviders {
		a.add(fact(factProviderRestricted))
	}
	return a.ParsedBlock
}

func (a *authority) addRole(r role) {
	for _, s := range r.services {
		a.add(s.facts(grantedService)...)
	}
	for _, t := range r.targets {
		a.add(fact(grantedTarget+t.kind, t.value), fact(factTargetExact, t.kind, t.value), fact(factTargetRestricted))
	}
	if len(r.targets) == 0 {
		a.add(fact(factTargetUnrestricted))
	}
	for _, s := range r.provides {
		a.add(s.facts(providedService)...)
	}
	a.addCustom(r.custom)
}

func expiryCheck(expires time.Time) biscuit.Check {
	now := biscuit.Variable(factTime)
	return biscuit.Check{Queries: []biscuit.Rule{{
		Head:        fact("query"),
		Body:        []biscuit.Predicate{termFact(factTime, now)},
		Expressions: []biscuit.Expression{{biscuit.Value{Term: now}, biscuit.Value{Term: biscuit.Date(expires)}, biscuit.BinaryLessThan}},
	}}}
}

func sign(key ed25519.PrivateKey, block biscuit.ParsedBlock) ([]byte, error) {
	const fix = "have the issuer send fewer groups, or use wildcards in the policy"
	if len(block.Facts) > maxFacts {
		return nil, fmt.Errorf("the token would hold %d facts, and the limit is %d: %s", len(block.Facts), maxFacts, fix)
	}
	builder := biscuit.NewBuilder(key)
	for _, f := range block.Facts {
		if err := builder.AddAuthorityFact(f); err != nil && !errors.Is(err, biscuit.ErrDuplicateFact) {
			return nil, err
		}
	}
	if err := builder.AddBlock(biscuit.ParsedBlock{Rules: block.Rules, Checks: block.Checks}); err != nil {
		return nil, err
	}
	built, err := builder.Build()
	if err != nil {
		return nil, fmt.Errorf("build the token: %w", err)
	}
	token, err := built.Serialize()
	if err != nil {
		return nil, err
	}
	// The library cannot set the root key's id. Protobuf messages merge when joined.
	hint, err := proto.MarshalOptions{AllowPartial: true}.Marshal(&pb.Biscuit{RootKeyId: new(keyID(ed25519.PublicKey(key[ed25519.SeedSize:])))})
	if token = append(hint, token...); len(token) > maxTokenBytes {
		return nil, fmt.Errorf("the token would have %d bytes, and the limit is %d: %s", len(token), maxTokenBytes, fix)
	}
	return token, err
}

// keyID is an unsigned hint at which root key to try.
func keyID(key ed25519.PublicKey) uint32 {
	sum := sha256.Sum256(key)
	return binary.BigEndian.Uint32(sum[:])
}
