package identity

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/trustcard"
)

// ReplyKey authenticates the replies to one request and its repeats. Only the
// caller, the broker and the callee see it. The zero value is no key.
type ReplyKey struct {
	bytes [32]byte
	set   bool
}

// NewReplyKey returns a random key.
func NewReplyKey() ReplyKey {
	k := ReplyKey{set: true}
	rand.Read(k.bytes[:])
	return k
}

// String keeps the key out of anything that prints it.
func (ReplyKey) String() string { return "[reply key]" }

func (k ReplyKey) mac(seq string, body []byte) string {
	h := hmac.New(sha256.New, k.bytes[:])
	h.Write([]byte(seq + "\n"))
	h.Write(body)
	return jws.Encode(h.Sum(nil))
}

// ReplyPath is where and how to answer a request.
type ReplyPath struct {
	response, status broker.Topic
	key              ReplyKey
	task, request    string
}

// Same reports whether two requests asked for the same replies, as a repeat does.
func (p ReplyPath) Same(other ReplyPath) bool {
	return p.response == other.response && p.status == other.status && p.key == other.key
}

// Wants reports whether the request gave a topic for a final reply, or for
// interim ones.
func (p ReplyPath) Wants(final bool) bool { return !p.topic(final).IsZero() }

func (p ReplyPath) topic(final bool) broker.Topic {
	if final {
		return p.response
	}
	return p.status
}

// String keeps the key out of anything that prints the path.
func (p ReplyPath) String() string { return "replies to " + p.response.String() }

// readReplyPath returns the valid parts even with an error.
func readReplyPath(ns trustcard.Namespace, properties broker.Properties) (p ReplyPath, named []trustcard.ReplyTopic, err error) {
	named = make([]trustcard.ReplyTopic, 0, 2)
	read := func(property, kind string, final bool) broker.Topic {
		text := properties.Get(property)
		if text == "" {
			return broker.Topic{}
		}
		topic, _ := broker.ParseTopic(text) // The zero topic is no reply topic.
		reply, ok := ns.ParseReply(topic)
		if !ok || reply.Final != final {
			err = fmt.Errorf("%s is not a %s topic of the namespace %s", property, kind, ns)
			return broker.Topic{}
		}
		named = append(named, reply)
		return topic
	}
	p.status, p.response = read(propStatusTopic, "status", false), read(propReplyTo, "response", true)
	if text := properties.Get(propReplyKey); text != "" {
		if key, decodeErr := jws.Decode(text); decodeErr == nil && len(key) == len(p.key.bytes) {
			p.key = ReplyKey{[32]byte(key), true}
		} else {
			err = fmt.Errorf("%s is not %d bytes of unpadded base64url", propReplyKey, len(p.key.bytes))
		}
	}
	return p, named, err
}

// SignReply returns reply number seq on a path. A final reply has a receipt.
func (s *Signer) SignReply(path ReplyPath, seq uint64, final bool, body []byte) (broker.Message, error) {
	number := strconv.FormatUint(seq, 10)
	m := broker.Message{Topic: path.topic(final), Body: body, Properties: append(make(broker.Properties, 0, 4),
		broker.Property{Name: propReplySeq, Value: number}, broker.Property{Name: propInstance, Value: s.instance.String()})}
	if s.cfg.Settings.Disabled {
		return m, nil
	}
	if path.key.set {
		m.Properties = append(m.Properties, broker.Property{Name: propReplyMAC, Value: path.key.mac(number, body)})
	}
	if !final {
		return m, nil
	}
	receipt, err := jws.Sign(s.cfg.Keys.Current(), typReceipt, receiptClaims{
		Issuer: s.cfg.Component.ID(), IssuedAt: dateOf(s.cfg.Now()), TaskID: path.task, Request: path.request, Body: jws.Digest(body),
	})
	if err != nil {
		return broker.Message{}, fmt.Errorf("sign the receipt: %w", err)
	}
	m.Properties = append(m.Properties, broker.Property{Name: propReceipt, Value: receipt})
	return m, nil
}

// Reply is a reply whose MAC holds.
type Reply struct {
	Seq      uint64
	Instance trustcard.Instance
	// Receipt has not been checked: see [Verifier.VerifyReceipt].
	Receipt string
}

// VerifyReply checks that a reply comes from someone who holds the key.
func (v *Verifier) VerifyReply(key ReplyKey, m broker.Message) (Reply, error) {
	if name, repeated := m.Properties.Repeated(); repeated {
		return Reply{}, fmt.Errorf("the property %.40q appears twice", name)
	}
	number := m.Properties.Get(propReplySeq)
	if !v.cfg.Settings.Disabled && (!key.set || !hmac.Equal([]byte(key.mac(number, m.Body)), []byte(m.Properties.Get(propReplyMAC)))) {
		return Reply{}, errors.New("its replyMAC is missing, or was not made with the request's reply key")
	}
	seq, err := strconv.ParseUint(number, 10, 63)
	if err != nil {
		return Reply{}, errors.New("its replySeq is not a decimal number")
	}
	instance, err := trustcard.ParseInstance(m.Properties.Get(propInstance))
	return Reply{seq, instance, m.Properties.Get(propReceipt)}, err
}
