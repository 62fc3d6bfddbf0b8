package identity

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// step is one check. Verify and Inspect walk the same list.
type step struct {
	name  string
	needs needs
	run   func(*check) *Refusal
}

// needs says what a step cannot be judged without, beyond a readable token.
type needs int

const (
	needsNothing needs = 0
	needsMessage needs = 1 << iota
	needsBinding
	needsList
	needsReplica
)

var checks = []step{
	{"within limits", needsNothing, (*check).limits},
	{"token present", needsNothing, (*check).present},
	{"well formed", needsNothing, (*check).wellFormed},
	{"signed by a gateway's listed key", needsNothing, (*check).signature},
	{"valid now", needsNothing, (*check).times},
	{"chain of hops holds", needsNothing, (*check).chain},
	{"names a task", needsNothing, (*check).namesTask},
	{"is for this task", needsMessage, (*check).sameTask},
	{"is for this agent", needsMessage, (*check).recipient},
	{"is for this replica", needsMessage | needsReplica, (*check).replica},
	{"is for this message", needsMessage | needsBinding, (*check).sameMessage},
	{"reply topics are allowed", needsMessage, (*check).replyPath},
	{"fresh", needsBinding, (*check).fresh},
	{"is good for this use", needsMessage, (*check).controlUse},
	{"not revoked", needsList, (*check).notRevoked},
	{"its turn has not ended", needsReplica, (*check).notEnded},
	{"holds the required scopes", needsMessage, (*check).requiredScopes},
}

// checksWithoutTrust are those without which a request could not be served.
var checksWithoutTrust = []step{{run: (*check).limits}, {run: (*check).validTask}, {run: (*check).replyPath}}

// check is one request on its way through the steps.
type check struct {
	*Verifier
	m     broker.Message
	now   time.Time
	token string
	hops  string

	links   []*link
	scopes  []string // what is left after the hops
	ids     *bodyIDs
	rpc     *a2a.Method
	waived  bool // it passes only because it is a cancel
	task    trustcard.TaskID
	replies ReplyPath
	caller  trustcard.Component // as the reply topic names it
}

func (v *Verifier) begin(m broker.Message) *check {
	return &check{
		Verifier: v, m: m, now: v.cfg.Now(),
		token: cmp.Or(m.Properties.Get(propToken), m.Properties.Get(propAuthToken)), hops: m.Properties.Get(propHops),
	}
}

func (c *check) first() *linkClaims { return &c.links[0].Claims }
func (c *check) last() *linkClaims  { return &c.links[len(c.links)-1].Claims }
func (c *check) bound() bool        { return len(c.links) > 0 && c.first().Bind != nil }

func (c *check) signer(i int) trustcard.Component { return signerOf(c.links, i) }

// signerOf is who must have made link i. An invalid id gives the zero Component,
// which has no card.
func signerOf(links []*link, i int) trustcard.Component {
	typ := trustcard.Agent
	if i == 0 {
		typ = trustcard.Gateway
	}
	signer, _ := trustcard.NewComponent(typ, links[i].Claims.Issuer)
	return signer
}

func (c *check) limits() *Refusal {
	if size := c.m.Size(); size > broker.MaxMessageBytes {
		return refuse(TooLarge, "the message has %d bytes, and the limit is %d", size, broker.MaxMessageBytes)
	}
	if len(c.token) > maxTokenBytes {
		return refuse(TooLarge, "the token has %d bytes, and the limit is %d", len(c.token), maxTokenBytes)
	}
	if count := strings.Count(c.hops, ",") + 1; count > maxHops {
		return refuse(TooLarge, "the chain has %d hops, and the limit is %d", count, maxHops)
	}
	for hop := range strings.SplitSeq(c.hops, ",") {
		if len(hop) > maxHopBytes {
			return refuse(TooLarge, "a hop has %d bytes, and the limit is %d", len(hop), maxHopBytes)
		}
	}
	if strictjson.TooDeep(c.m.Body) {
		return refuse(TooLarge, "the body: %w", strictjson.ErrTooDeep)
	}
	return nil
}

func (c *check) present() *Refusal {
	if c.token == "" {
		return refuse(MissingToken, "the message has no %s property", propToken)
	}
	return nil
}

func (c *check) wellFormed() *Refusal {
	if name, repeated := c.m.Properties.Repeated(); repeated {
		return refuse(Malformed, "the property %.40q appears twice", name)
	}
	if other := c.m.Properties.Get(propAuthToken); other != "" && other != c.token {
		return refuse(Malformed, "%s and %s hold different tokens", propToken, propAuthToken)
	}
	token, refusal := c.readLink(c.token, typToken)
	if refusal != nil {
		return refusal
	}
	links := []*link{token}
	if c.hops != "" {
		for compact := range strings.SplitSeq(c.hops, ",") {
			hop, refusal := c.readLink(compact, typHop)
			if refusal != nil {
				return refusal
			}
			links = append(links, hop)
		}
	}
	c.links, c.scopes = links, token.Claims.Scopes
	return nil
}

func (c *check) signature() *Refusal {
	token, gateway := c.links[0], c.signer(0)
	if gateway == (trustcard.Component{}) {
		return refuse(UnknownIssuer, "the issuer %.70q is not a component id", token.Claims.Issuer)
	}
	err := c.verifyLink(0)
	if err == nil {
		return nil
	}
	reason := UnknownIssuer
	switch unknown, ok := errors.AsType[*registry.UnknownKeyError](err); {
	case errors.Is(err, registry.ErrRevoked):
		reason = Revoked
	case !ok:
		reason = BadSignature
	case unknown.HasCard:
		reason = UnknownKey
	case unknown.OtherType != "":
		reason = NotAGateway
	}
	return &Refusal{Reason: reason, cause: err}
}

func (c *check) times() *Refusal {
	token, settings := c.first(), c.cfg.Settings
	if refusal := c.notExpired(); refusal != nil {
		return refusal
	}
	for i := range c.links {
		claims := &c.links[i].Claims
		for _, start := range []*date{claims.IssuedAt, claims.NotBefore} {
			if start != nil && start.time().After(c.now.Add(settings.ClockSkew)) {
				return refuse(NotYetValid, "the link from %.70q is valid from %s, and our clock says %s: set both clocks right",
					claims.Issuer, stamp(start.time()), stamp(c.now))
			}
		}
	}
	if lifetime := token.Expires.time().Sub(token.IssuedAt.time()); lifetime < 0 || lifetime > settings.MaxTokenTTL {
		return refuse(Malformed, "the token's lifetime is %s, and it must be from 0 to %s", lifetime, settings.MaxTokenTTL)
	}
	return nil
}

func (c *check) notExpired() *Refusal {
	expires := earliestExpiry(c.links)
	if c.now.Before(expires.Add(c.cfg.Settings.ClockSkew)) {
		return nil
	}
	what := "the token"
	if expires.Before(c.first().Expires.time()) {
		what = "a hop"
	}
	refusal := refuse(Expired, "%s expired at %s, and our clock says %s", what, stamp(expires), stamp(c.now))
	if !c.bound() { // Nothing else shows that the message is new.
		return refusal
	}
	return c.unlessCancel(refusal)
}

func (c *check) chain() *Refusal {
	for i := 1; i < len(c.links); i++ {
		before, hop := c.links[i-1], c.links[i]
		switch {
		case before.Claims.Bind == nil:
			return refuse(BrokenChain, "a base-form token carries no hops")
		case hop.Claims.Issuer != before.Claims.Bind.To || c.signer(i) == (trustcard.Component{}):
			return refuse(BrokenChain, "hop %d is from %.70q, but the link before it is bound to %.70q", i, hop.Claims.Issuer, before.Claims.Bind.To)
		case hop.Claims.Previous != jws.Digest([]byte(before.Compact)):
			return refuse(BrokenChain, "hop %d does not name the link before it", i)
		}
		if err := c.verifyLink(i); errors.Is(err, registry.ErrRevoked) {
			return refuse(Revoked, "hop %d: %w", i, err)
		} else if err != nil {
			return refuse(BrokenChain, "hop %d: %w", i, err)
		}
		if scope, wider := firstUncovered(c.scopes, hop.Claims.Scopes); wider {
			return refuse(BrokenChain, "hop %d widens the scopes to %.80q", i, scope)
		}
		if hop.Claims.Scopes != nil {
			c.scopes = hop.Claims.Scopes
		}
	}
	return nil
}

func (c *check) namesTask() *Refusal {
	if *c.first().TaskID == "" || *c.last().TaskID == "" {
		return refuse(TaskMismatch, "task_id is empty: a login token is no task token")
	}
	return nil
}

func (c *check) validTask() *Refusal {
	var err error
	if c.task, err = trustcard.ParseTaskID(c.claimedTask()); err != nil {
		return &Refusal{Reason: TaskMismatch, cause: err}
	}
	if mayNameTask(c.m.Body) && !c.body().agreeWith(c.task.String()) {
		return refuse(TaskMismatch, "the body names a task other than %s", c.task)
	}
	return nil
}

func (c *check) sameTask() *Refusal {
	if signed, claimed := *c.last().TaskID, c.claimedTask(); signed != claimed {
		return refuse(TaskMismatch, "the last link is for the task %.130q, and the message for %.130q", signed, claimed)
	}
	return c.validTask()
}

func (c *check) recipient() *Refusal {
	switch self := c.cfg.Component.ID(); {
	case !c.bound() && c.cfg.RequireBinding:
		return refuse(Unbound, "the token is in base form, and %s requires a binding", self)
	case c.bound() && c.last().Bind.To != self:
		return refuse(WrongRecipient, "the last link is bound to %.70q, not to %s", c.last().Bind.To, self)
	}
	return nil
}

func (c *check) sameMessage() *Refusal {
	if c.bound() && c.last().Bind.Message != messageDigest(c.m) {
		return refuse(MessageMismatch, "the body, a reply topic or the reply key is not what the last link was signed for")
	}
	return nil
}

func (c *check) replyPath() *Refusal {
	path, named, err := readReplyPath(c.cfg.Namespace, c.m.Properties)
	if err != nil && c.bound() {
		return &Refusal{Reason: MessageMismatch, cause: err}
	} else if err != nil {
		return &Refusal{Reason: Malformed, cause: err}
	}
	for _, topic := range named {
		if signer := len(c.links) - 1; c.bound() && (topic.Caller != c.signer(signer) || topic.Task.String() != *c.last().TaskID) {
			return refuse(MessageMismatch, "a reply topic is not that of %s for the task %.130q", c.signer(signer), *c.last().TaskID)
		}
		c.caller = topic.Caller
	}
	c.replies = path
	return nil
}

func (c *check) fresh() *Refusal {
	if c.bound() && c.now.After(c.freshUntil()) {
		return refuse(Stale, "the last link was signed at %s, and our clock says %s", stamp(c.last().IssuedAt.time()), stamp(c.now))
	}
	return nil
}

func (c *check) freshUntil() time.Time { return c.last().IssuedAt.time().Add(c.replays.window) }

// requiredScopes asks nothing of a control token, which can reach only its signer's own task.
func (c *check) requiredScopes() *Refusal {
	if scope, missing := firstUncovered(c.scopes, c.cfg.RequireScopes); missing && !c.control() {
		return c.unlessCancel(refuse(MissingScope, "the user %.80q does not hold %s", c.first().Subject, scope))
	}
	return nil
}

// record comes last, so that no refused message uses up a jti.
func (c *check) record() *Refusal {
	if !c.bound() {
		return nil
	}
	return c.replays.add(c.signer(len(c.links)-1), c.last().ID, c.freshUntil(), c.now)
}
