package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// TokenSource gets a node its own Biscuit from the hub.
type TokenSource interface {
	// Enrol asks for a new token, bound to a peer id. It is called at start, when
	// half of a token's life has passed, after a key rotation and while the hub
	// cannot be followed; never twice at once.
	Enrol(ctx context.Context, peerID string) (Credential, error)
}

// Credential is what enrolling yields.
type Credential struct {
	Token   []byte    `json:"token"`
	Expires time.Time `json:"expires"`
	// HubAddresses each end in the hub's peer id, which the node then trusts.
	HubAddresses []string `json:"hub_addresses"`
}

// keepEnrolled gets the first token, and renews it from then on.
func (n *Node) keepEnrolled(ctx context.Context) error {
	if err := n.folder.checkReplaceable(credentialFile); err != nil {
		return err
	}
	credential, err := n.renew(ctx)
	if err != nil {
		var errSaved error
		if credential, errSaved = read[Credential](n.folder, credentialFile); errors.Is(errSaved, fs.ErrNotExist) {
			return fmt.Errorf("enrol the node: %w", err)
		} else if errSaved != nil {
			return errSaved
		} else if !n.config.Now().Before(credential.Expires) {
			return fmt.Errorf("the node's token has expired, and cannot be renewed: %w", err)
		}
		n.log.Warn("could not enrol, so the node starts with its saved token", zap.Error(err))
		if err := n.use(credential); err != nil {
			return err
		}
	}
	n.group.Go(func(ctx context.Context) { n.renewWhenDue(ctx, credential) })
	return nil
}

func (n *Node) renew(ctx context.Context) (Credential, error) {
	ctx, cancel := context.WithTimeout(ctx, enrolTimeout)
	defer cancel()
	credential, err := n.config.Source.Enrol(ctx, n.ID())
	if err == nil {
		err = n.use(credential)
	}
	if err != nil {
		return Credential{}, err
	}
	if err := write(n.folder, credentialFile, credential); err != nil {
		n.log.Error("could not save the node's token", zap.Error(err))
	}
	return credential, nil
}

func (n *Node) use(credential Credential) error {
	if len(credential.Token) == 0 {
		return errors.New("the enrolment yielded no token")
	}
	if err := n.peer.SetHub(credential.HubAddresses); err != nil {
		return err
	}
	n.peer.SetToken(credential.Token)
	return nil
}

// renewWhenDue looks at the clock often, since timers stand still while a machine
// sleeps. A hub that cannot be followed may have moved, or may have rotated its
// key meanwhile; enrolling mends both.
func (n *Node) renewWhenDue(ctx context.Context, credential Credential) {
	halfway := func() time.Time {
		now := n.config.Now().Round(0)
		return now.Add(credential.Expires.Sub(now) / 2)
	}
	due, pause, refusedBefore := halfway(), renewPoll, false
	for notBefore := (time.Time{}); routines.Sleep(ctx, renewPoll); {
		status, _ := n.peer.Status()
		if status.Fault == nil && !status.OldKey && n.config.Now().Before(due) {
			pause = renewPoll
			continue
		}
		// A hub that has just come back and refuses the token is worth asking at once.
		_, refused := errors.AsType[*p2p.RefusedError](status.Fault)
		news := refused && !refusedBefore
		if refusedBefore = refused; !news && time.Now().Before(notBefore) {
			continue
		}
		if next, err := n.renew(ctx); err == nil {
			credential = next
			due = halfway()
		} else if ctx.Err() == nil {
			n.log.Warn("could not renew the node's token", zap.Time("expires", credential.Expires), zap.Error(err))
		}
		notBefore, pause = time.Now().Add(pause), min(2*pause, maxRenewPause)
	}
}
