package identity

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Signer signs as one replica of a component. It is safe for concurrent use.
type Signer struct {
	cfg      Config
	instance trustcard.Instance
	// fixedTTL says that the settings name a lifetime for tokens.
	fixedTTL bool
}

// NewSigner returns a signer. Others accept its signatures only while a card
// lists its keys: see [Join].
func NewSigner(cfg Config) (*Signer, error) {
	fixedTTL := cfg.Settings.TokenTTL != 0
	cfg, err := cfg.withDefaults()
	if err == nil && cfg.Keys == nil {
		cfg.Keys, err = trustcard.EphemeralKeyRing()
	}
	if err != nil {
		return nil, err
	}
	return &Signer{cfg, trustcard.NewInstance(), fixedTTL}, nil
}

// Instance names this replica.
func (s *Signer) Instance() trustcard.Instance { return s.instance }

// TokenTTL is the lifetime of a task's tokens: [Settings.TokenTTL] if that is
// set, else 300 s if every agent of the task takes renewals, and else an hour.
func (s *Signer) TokenTTL(renewable bool) time.Duration {
	if renewable && !s.fixedTTL {
		return min(renewedTokenTTL, s.cfg.Settings.TokenTTL)
	}
	return s.cfg.Settings.TokenTTL
}

// Outgoing is a request before it is signed. Replies to it come to the signer's
// own response and status topics for the task.
type Outgoing struct {
	To trustcard.Component
	// Instance, if set, sends the request to that replica alone.
	Instance trustcard.Instance
	Task     trustcard.TaskID
	ReplyKey ReplyKey
	Body     []byte
	Terms    Terms
}

// Signed is a request ready to publish.
type Signed struct {
	broker.Message
	// ID is the jti of its last link, which the receipt will name.
	ID string
}

// SignUser signs a user into one message of a task. Only a gateway may.
func (s *Signer) SignUser(user Claims, out Outgoing) (Signed, error) {
	if s.cfg.Component.Type() != trustcard.Gateway {
		return Signed{}, refuse(NotAGateway, "%s may not sign a user: only a gateway may, and an agent delegates instead", s.cfg.Component)
	}
	if user.Subject == "" {
		return Signed{}, errors.New("sign a user: the user has no id")
	}
	// JSON would replace the bad bytes, and so could make one user out of two.
	if !utf8.ValidString(user.Subject) || !utf8.ValidString(user.IdP) {
		return Signed{}, errors.New("sign a user: the user's id or identity provider is not valid UTF-8")
	}
	m, err := s.address(user.Subject, out)
	if err != nil || s.cfg.Settings.Disabled {
		return Signed{Message: m}, err
	}
	if out.Terms.Control {
		user = Claims{Subject: user.Subject, IdP: user.IdP, AuthTime: user.AuthTime, Scopes: out.Terms.controlScopes(user.Scopes)}
	}
	claims := s.newLink(m, out)
	claims.Subject, claims.IdP, claims.Name, claims.Email = user.Subject, user.IdP, user.Name, user.Email
	claims.Roles, claims.Groups, claims.Scopes, claims.Workspace = user.Roles, user.Groups, user.Scopes, user.Workspace
	claims.Expires = dateOf(cmp.Or(out.Terms.Expires, claims.IssuedAt.time().Add(s.cfg.Settings.TokenTTL)))
	if *claims.Expires < *claims.IssuedAt {
		return Signed{}, refuse(Expired, "the token would have expired at %s", stamp(claims.Expires.time()))
	}
	if !user.AuthTime.IsZero() {
		claims.AuthTime = new(date(user.AuthTime.UnixMilli()) / 1000) // A revocation may fall within the same second.
	}
	if s.cfg.Settings.BaseForm {
		claims.Bind, claims.Replica, claims.StartBy = nil, "", 0
	}
	token, err := s.signLink(typToken, claims, maxTokenBytes)
	if err != nil {
		return Signed{}, fmt.Errorf("sign the user token: %w", err)
	}
	return Signed{s.withToken(m, token), claims.ID}, nil
}

// SignHop signs one message of a sub-task for the user of a request that this
// agent verified. Nil scopes pass on what the user holds; any other list narrows
// them to that. Take the task id from [Request.NewSubTask].
func (s *Signer) SignHop(from *Request, scopes []string, out Outgoing) (Signed, error) {
	m, err := s.address(from.user.ID(), out)
	switch {
	case err != nil || s.cfg.Settings.Disabled:
		return Signed{Message: m}, err
	case len(from.links) == 0:
		return Signed{}, errors.New("delegate: the request was not verified")
	case !from.Bound() && scopes != nil:
		return Signed{}, errors.New("delegate: a base-form token takes no hops, so its scopes cannot be narrowed: turn binding on at the gateway")
	case !from.Bound():
		return Signed{s.withToken(m, from.links[0].Compact), from.links[0].Claims.ID}, nil
	case len(from.links) > maxHops:
		return Signed{}, refuse(TooLarge, "the chain already has %d hops, which is the limit: look for agents that delegate in a loop", maxHops)
	}
	if out.Terms.Control {
		scopes = out.Terms.controlHopScopes(from.user.claims.Scopes, scopes)
	}
	if scope, wider := firstUncovered(from.user.claims.Scopes, scopes); wider {
		return Signed{}, refuse(BrokenChain, "a hop can only narrow scopes, and the user does not hold %.80q", scope)
	}
	claims := s.newLink(m, out)
	claims.Scopes, claims.Previous = scopes, jws.Digest([]byte(from.links[len(from.links)-1].Compact))
	claims.Expires = dateOf(earliestExpiry(from.links))
	if own := out.Terms.Expires; !own.IsZero() {
		*claims.Expires = min(*claims.Expires, *dateOf(own))
	}
	hop, err := s.signLink(typHop, claims, maxHopBytes)
	if err != nil {
		return Signed{}, fmt.Errorf("sign the hop: %w", err)
	}
	var hops []string
	for _, earlier := range from.links[1:] {
		hops = append(hops, earlier.Compact)
	}
	m = s.withToken(m, from.links[0].Compact)
	m.Properties = append(m.Properties, broker.Property{Name: propHops, Value: strings.Join(append(hops, hop), ",")})
	return Signed{m, claims.ID}, nil
}

// Address returns a request with its topics and reply key, and no user. An agent
// starts nothing for it.
func (s *Signer) Address(out Outgoing) (broker.Message, error) { return s.address("", out) }

func (s *Signer) address(userID string, out Outgoing) (broker.Message, error) {
	ns, self := s.cfg.Namespace, s.cfg.Component
	m := broker.Message{Topic: ns.Request(out.To, out.Instance), Body: out.Body}
	if m.Topic.IsZero() || out.Task == (trustcard.TaskID{}) {
		return broker.Message{}, errors.New("a request needs a recipient and a task id")
	}
	m.Properties = append(make(broker.Properties, 0, 9),
		broker.Property{Name: propTaskID, Value: out.Task.String()},
		broker.Property{Name: propClientID, Value: self.ID()},
		broker.Property{Name: propReplyTo, Value: ns.Response(self, out.Task).String()},
		broker.Property{Name: propStatusTopic, Value: ns.Status(self, out.Task).String()})
	// The token says who the user is, so an id that no property can hold is no loss.
	if userID != "" && broker.IsPropertyValue(userID) {
		m.Properties = append(m.Properties, broker.Property{Name: propUserID, Value: userID})
	}
	if out.ReplyKey.set && !s.cfg.Settings.Disabled {
		m.Properties = append(m.Properties, broker.Property{Name: propReplyKey, Value: jws.Encode(out.ReplyKey.bytes[:])})
	}
	return m, nil
}

func (s *Signer) newLink(m broker.Message, out Outgoing) linkClaims {
	return linkClaims{
		Issuer: s.cfg.Component.ID(), IssuedAt: dateOf(s.cfg.Now()), ID: rand.Text(), TaskID: new(out.Task.String()),
		Bind: &binding{To: out.To.ID(), Message: messageDigest(m)},
		Turn: out.Terms.Turn, Control: out.Terms.Control, Replica: out.Terms.Replica, StartBy: out.Terms.StartBy.Milliseconds(),
	}
}

func (s *Signer) signLink(typ string, claims linkClaims, limit int) (string, error) {
	compact, err := jws.Sign(s.cfg.Keys.Current(), typ, claims)
	if err == nil && len(compact) > limit {
		return "", refuse(TooLarge, "it has %d bytes, and the limit is %d: use fewer scopes, roles or groups", len(compact), limit)
	}
	return compact, err
}

func (s *Signer) withToken(m broker.Message, token string) broker.Message {
	m.Properties = append(m.Properties, broker.Property{Name: propToken, Value: token})
	if s.cfg.Settings.WriteAuthToken {
		m.Properties = append(m.Properties, broker.Property{Name: propAuthToken, Value: token})
	}
	return m
}
