package registry

import "time"

// RevocationKind says what a [Revocation] names.
type RevocationKind string

// The kinds of revocation. The last three stay until they are lifted.
const (
	RevokedUser      RevocationKind = "user"      // a sub
	RevokedTask      RevocationKind = "task"      // a task id, with all that the task delegated
	RevokedToken     RevocationKind = "token"     // a jti, or an API key's id
	RevokedComponent RevocationKind = "component" // a component's id
	RevokedKey       RevocationKind = "key"       // an RFC 7638 thumbprint
	RevokedPeer      RevocationKind = "peer"      // a libp2p peer id
)

// Revocation is one entry of the revocation list. It may gain fields.
type Revocation struct {
	Kind RevocationKind `json:"kind"`
	Name string         `json:"name"`
	// IdP narrows a user to one identity provider. Empty means all.
	IdP string `json:"idp,omitzero"`
	// At is when it was made. For a user, it covers credentials issued up to then.
	At time.Time `json:"at"`
	// Until is when nothing that it covers can still be valid, or the zero time.
	Until time.Time `json:"until,omitzero"`
}
