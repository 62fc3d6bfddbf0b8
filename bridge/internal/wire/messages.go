package wire

import "crypto/ed25519"

// AuthFrame opens a stream.
type AuthFrame struct {
	Biscuit []byte
	// Service is type://name, or empty.
	Service string
	// Traceparent is ours alone, so its number, 15, leaves room for others' fields.
	Traceparent string
}

func (m *AuthFrame) fields() []field {
	return []field{{bytes: &m.Biscuit}, {text: &m.Service}, 14: {text: &m.Traceparent}}
}

// AuthResponse answers an [AuthFrame].
type AuthResponse struct {
	Success bool
	Error   string
	Biscuit []byte // The provider's.
}

func (m *AuthResponse) fields() []field {
	return []field{{flag: &m.Success}, {text: &m.Error}, {bytes: &m.Biscuit}}
}

// Info answers GET /info.
type Info struct {
	Issuer, ClientID, Audience string
	Addresses                  []string
}

func (m *Info) fields() []field {
	return []field{{text: &m.Issuer}, {text: &m.ClientID}, {text: &m.Audience}, {texts: &m.Addresses}}
}

// EnrolRequest is the body of POST /register.
type EnrolRequest struct{ JWT, Peer string }

func (m *EnrolRequest) fields() []field { return []field{{text: &m.JWT}, {text: &m.Peer}} }

// EnrolResponse answers an [EnrolRequest].
type EnrolResponse struct {
	Biscuit    []byte
	Error      string
	HubKey     []byte
	Addresses  []string
	Expiration int64 // Unix seconds.
}

func (m *EnrolResponse) fields() []field {
	return []field{{bytes: &m.Biscuit}, {text: &m.Error}, {bytes: &m.HubKey}, {texts: &m.Addresses}, {number: &m.Expiration}}
}

// The types of an [Event].
const (
	EventBan         = 0
	EventKeyRotation = 1
)

// Event announces a change over GossipSub.
type Event struct {
	Type int64
	Peer string
	// Millis is the version of the first snapshot that holds the change.
	Millis    int64
	NewKey    []byte
	Signature []byte
}

func (m *Event) fields() []field {
	return []field{{number: &m.Type}, {text: &m.Peer}, {number: &m.Millis}, {bytes: &m.NewKey}, {bytes: &m.Signature}}
}

func (m *Event) signedBytes() []byte {
	unsigned := *m
	unsigned.Signature = nil
	return Marshal(&unsigned)
}

// Sign sets the signature.
func (m *Event) Sign(key ed25519.PrivateKey) { m.Signature = ed25519.Sign(key, m.signedBytes()) }

// SignedBy reports whether the signature is that key's.
func (m *Event) SignedBy(key ed25519.PublicKey) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, m.signedBytes(), m.Signature)
}
