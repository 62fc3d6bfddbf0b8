package identity

import (
	"errors"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/signeddata"
	"github.com/trustmesh/trustmesh/trustcard"
)

type receiptClaims struct {
	Issuer   string `json:"iss"`
	IssuedAt *date  `json:"iat"`
	TaskID   string `json:"task_id"`
	Request  string `json:"request"` // empty in the refusal of a request that was never accepted
	Body     string `json:"body"`
}

// verifyStatement checks the form and the signature of a statement.
func verifyStatement[C any](v *Verifier, compact, typ string, signer trustcard.Component) (claims C, err error) {
	if compact == "" || len(compact) > maxHopBytes {
		return claims, fmt.Errorf("it is missing, or has more than %d bytes", maxHopBytes)
	}
	statement, err := jws.Parse[C](compact, typ)
	if err == nil {
		err = v.keys.Verify(signer, statement.KeyID, statement.Input, statement.Signature)
	}
	return statement.Claims, err
}

// VerifyReceipt checks that an agent signed body as its answer for a task. It
// returns the jti of the request that the agent says it answered, which the
// caller must compare with its own. With trust off it checks nothing.
func (v *Verifier) VerifyReceipt(receipt string, agent trustcard.Component, task trustcard.TaskID, body []byte) (request string, err error) {
	if v.cfg.Settings.Disabled {
		return "", nil
	}
	claims, err := verifyStatement[receiptClaims](v, receipt, typReceipt, agent)
	switch {
	case err != nil:
		return "", fmt.Errorf("the receipt: %w", err)
	case claims.Issuer != agent.ID() || claims.TaskID != task.String() || claims.IssuedAt == nil:
		return "", fmt.Errorf("the receipt is not a dated one from %s for the task %s", agent, task)
	case claims.Body != jws.Digest(body):
		return "", errors.New("the receipt is for another body")
	}
	return claims.Request, nil
}

// Purpose names one use of signed data, such as "acme.invoice". A signature
// made for one purpose never passes for another. Names that start with
// "trustmesh." are taken.
type Purpose string

// SignData returns a detached signature over data. With trust off it is "".
func (s *Signer) SignData(purpose Purpose, data []byte) (string, error) {
	if purpose == "" {
		return "", errors.New("sign data: name the purpose")
	}
	if s.cfg.Settings.Disabled {
		return "", nil
	}
	statement := signeddata.Statement{Namespace: s.cfg.Namespace, Signer: s.cfg.Component, Purpose: string(purpose), Data: data}
	return statement.Sign(s.cfg.Keys.Current(), s.cfg.Now())
}

// VerifyData checks that signer signed data for a purpose, and returns when.
// How old is too old, and whether a repeat matters, are for the caller to judge.
// With trust off it checks nothing.
func (v *Verifier) VerifyData(purpose Purpose, signer trustcard.Component, data []byte, signature string) (time.Time, error) {
	now := v.cfg.Now()
	if v.cfg.Settings.Disabled {
		return now, nil
	}
	statement := signeddata.Statement{Namespace: v.cfg.Namespace, Signer: signer, Purpose: string(purpose), Data: data}
	return statement.Verify(v.keys, signature, now, v.cfg.Settings.ClockSkew)
}
