package revocation

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// peerID is the base58 form, in which nodes name each other.
var peerID = regexp.MustCompile(`^(Qm|1)[1-9A-HJ-NP-Za-km-z]{40,127}$`)

func checkName(e registry.Revocation) (err error) {
	switch {
	case e.Name == "":
		return errors.New("give the name of what to revoke")
	case max(len(e.Name), len(e.IdP)) > maxNameBytes || !utf8.ValidString(e.Name) || !utf8.ValidString(e.IdP):
		return fmt.Errorf("a name and an idp must be valid UTF-8 of at most %d bytes", maxNameBytes)
	case e.IdP != "" && e.Kind != registry.RevokedUser:
		return errors.New("only a user has an idp: leave it out")
	}
	switch e.Kind {
	case registry.RevokedUser, registry.RevokedToken:
	case registry.RevokedTask:
		_, err = trustcard.ParseTaskID(e.Name)
	case registry.RevokedComponent:
		_, err = trustcard.NewComponent(trustcard.Agent, e.Name)
	case registry.RevokedKey:
		if sum, err := jws.Decode(e.Name); err != nil || len(sum) != sha256.Size {
			return errors.New("a key is named by its RFC 7638 thumbprint, 43 characters of base64url: `trustmesh cards` shows them")
		}
	case registry.RevokedPeer:
		if !peerID.MatchString(e.Name) {
			return errors.New("a peer is named by its libp2p id in base58, such as 12D3KooW…")
		}
	default:
		return fmt.Errorf("the kind %.20q is none of user, task, token, component, key and peer", e.Kind)
	}
	return err
}

// checkRevocable also refuses what would leave nobody able to lift it.
func (a *Authority) checkRevocable(e registry.Revocation) error {
	if err := checkName(e); err != nil {
		return iam.Errorf(iam.InvalidArgument, "%v", err)
	}
	self := a.member.Component()
	if e.Kind == registry.RevokedComponent && e.Name == self.ID() {
		return iam.Errorf(iam.NotPermitted, "%s signs the revocation list, so it cannot be revoked: change its broker password and rotate its key", self)
	}
	if e.Kind != registry.RevokedKey {
		return nil
	}
	own := a.member.Keys().PublicKeys(a.member.Now())
	for _, card := range a.member.Registry().Cards() {
		if card.Component == self {
			own = append(own, card.Keys...)
		}
	}
	if slices.ContainsFunc(own, func(k trustcard.PublicKey) bool { return k.Thumbprint() == e.Name }) {
		return iam.Errorf(iam.NotPermitted, "that key is one of %s, which signs the revocation list: run `trustmesh keys rotate %s` and change its broker password", self, self.ID())
	}
	return nil
}
