package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/biscuit-auth/biscuit-go/v2"
	"github.com/biscuit-auth/biscuit-go/v2/pb"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
	"github.com/trustmesh/trustmesh/registry"
)

// token is a Biscuit whose signatures hold. It is shared and never changed. All
// that it says of its holder comes from the facts of the authority block.
type token struct {
	raw    string
	root   rootKey
	blocks [][]logic.Statement // The authority block first.
	dates  []int64

	identity Identity
	peer     string
	expires  time.Time
	task     string
	actors   []string

	is                 []target // What the holder is, as a target.
	reaches            []target
	services, provides []pattern

	restricted, unrestricted, providerRestricted bool
}

func readToken(blocks []*pb.Block) (*token, error) {
	t := &token{}
	var decoder logic.Decoder
	for i, block := range blocks {
		statements, err := decoder.Block(block)
		if err == nil && i > 0 {
			err = screenAppended(statements)
		}
		if err != nil {
			return nil, fmt.Errorf("block %d is refused: %w", i, err)
		}
		t.blocks, t.dates = append(t.blocks, statements), append(t.dates, logic.Dates(statements)...)
	}
	for _, s := range t.blocks[0] {
		example, known := vocabulary[s.Head.Name]
		if s.Kind != logic.Fact || !known {
			continue
		}
		if !slices.EqualFunc(s.Head.IDs, example, func(a, b biscuit.Term) bool { return a.Type() == b.Type() }) {
			return nil, fmt.Errorf("the token's fact %s has the wrong form", s.Head.Name)
		}
		t.read(s.Head)
	}
	if t.peer == "" || t.expires.IsZero() {
		return nil, errors.New("the token lacks client_peer_id or expiration")
	}
	return t, nil
}

// read takes in a fact of the vocabulary, whose form has been checked.
func (t *token) read(f biscuit.Predicate) {
	var text [2]string
	for i, term := range f.IDs {
		switch term := term.(type) {
		case biscuit.String:
			text[i] = string(term)
		case biscuit.Date:
			if at := time.Time(term).UTC(); f.Name == factExpiration && (t.expires.IsZero() || at.Before(t.expires)) {
				t.expires = at
			}
		case biscuit.Integer:
			t.identity.AuthTime = time.UnixMilli(int64(term))
		}
	}
	if slices.Contains(targetKinds, f.Name) {
		t.is = append(t.is, target{f.Name, text[0]})
	}
	switch id := &t.identity; f.Name {
	case factUser:
		id.Subject = text[0]
	case factIssuer:
		id.Issuer = text[0]
	case factEmail:
		id.Email = text[0]
	case factGroup:
		id.Groups = append(id.Groups, text[0])
	case factRole:
		id.Roles = append(id.Roles, text[0])
	case factDependsOn:
		id.DependsOn = append(id.DependsOn, Dependency{registry.RevocationKind(text[0]), text[1]})
	case factClientPeer:
		t.peer = text[0]
	case factTask:
		t.task = text[0]
	case factActor:
		t.actors = append(t.actors, text[0])
	case factTargetExact:
		t.reaches = append(t.reaches, target{text[0], text[1]})
	case factTargetRestricted:
		t.restricted = true
	case factTargetUnrestricted:
		t.unrestricted = true
	case factProviderRestricted:
		t.providerRestricted = true
	default:
		if kind, ok := strings.CutPrefix(f.Name, grantedTarget); ok {
			t.reaches = append(t.reaches, target{kind, text[0]})
		} else if form, ok := strings.CutPrefix(f.Name, grantedService); ok {
			t.services = append(t.services, patternOf(form, text[0], text[1]))
		} else if form, ok := strings.CutPrefix(f.Name, providedService); ok {
			t.provides = append(t.provides, patternOf(form, text[0], text[1]))
		}
	}
}
