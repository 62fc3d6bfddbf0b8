package identity

import (
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/trustcard"
)

// EndTurn has the verifier refuse every chain with a link that signer made for a
// turn. Call it only on that signer's word, or on a gateway's. expires is when the
// last of those links does. The error says that the signer's share of the memory is full.
func (v *Verifier) EndTurn(signer trustcard.Component, turn string, expires time.Time) error {
	now, settings := v.cfg.Now(), v.cfg.Settings
	keep := min(expires.Sub(now), settings.MaxTokenTTL+settings.ClockSkew) + settings.ClockSkew
	if keep <= 0 {
		return nil
	}
	if err := v.ended.of(turnOwner(signer), now).Add(turn, now.Add(keep), now); errors.Is(err, recent.ErrFull) {
		return fmt.Errorf("%d ended turns of %s are remembered already: raise identity.replay_share, or shorten jwt_default_ttl_seconds",
			settings.ReplayShare, signer)
	}
	return nil
}

// CheckEnded returns a [*Refusal] if a turn in a request's chain has ended.
func (v *Verifier) CheckEnded(r *Request) error {
	if refusal := v.endedTurn(r.links); refusal != nil {
		return refusal
	}
	return nil
}

// turnOwner makes all gateways one, since any of them may take a task over.
func turnOwner(signer trustcard.Component) trustcard.Component {
	if signer.Type() == trustcard.Gateway {
		return trustcard.Component{}
	}
	return signer
}

func (v *Verifier) endedTurn(links []*link) *Refusal {
	for i, l := range links {
		if l.Claims.Turn != "" && v.ended.has(turnOwner(signerOf(links, i)), l.Claims.Turn) {
			return refuse(TaskEnded, "the turn of the task %.130q has ended, and its tokens with it", *l.Claims.TaskID)
		}
	}
	return nil
}

// notEnded lets a control token pass, so that a turn's result can be fetched after its end.
func (c *check) notEnded() *Refusal {
	if c.control() {
		return nil
	}
	return c.unlessCancel(c.endedTurn(c.links))
}
