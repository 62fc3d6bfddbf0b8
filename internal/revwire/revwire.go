// Package revwire is the form of the messages on a revocations topic, which
// iam/revocation writes and package registry reads.
package revwire

import (
	"encoding/json"
	"errors"
	"fmt"
)

const (
	// Purpose is what the body is signed for.
	Purpose = "trustmesh.revocations"
	// PropSignature is the property that holds the signature.
	PropSignature = "signature"
	// PropAside is [Yes] on the sync request of one who hears a list on the topic aside.
	PropAside = "listAside"
	// Yes is that value.
	Yes = "true"
	// PropHeld is on the sync request of one who has a list, and is its [Name].
	PropHeld = "listHeld"

	// MaxEntries is the most that a reader keeps. It is well above what a writer
	// allows, since a reader's clock may let entries lapse later.
	MaxEntries = 250_000
	maxParts   = 1 << 16
)

// Update is one part of a whole list or, with Since, a change. It may gain
// fields, since readers skip unknown ones.
type Update struct {
	Version int64 `json:"version"`
	// Since is the version that the change applies to. A heartbeat changes
	// nothing, and has Since equal to Version.
	Since int64 `json:"since,omitzero"`
	// Answer marks a heartbeat that is sent in place of the whole list, and is as
	// good to one who has that version.
	Answer bool `json:"answer,omitzero"`

	// List is the same in all parts of one whole list. Two replicas may cut one
	// version differently, so the version cannot tell which parts go together.
	List  string `json:"list,omitzero"`
	Part  int    `json:"part,omitzero"` // from 1
	Parts int    `json:"parts,omitzero"`

	// Revocations and Lifted are arrays of entries. They stay raw so that a
	// reader who has the version already does not pay for them.
	Revocations json.RawMessage `json:"revocations,omitzero"`
	Lifted      json.RawMessage `json:"lifted,omitzero"`
}

// Name names one version of one service's list.
func Name(iam string, version int64) string { return fmt.Sprintf("%s/%d", iam, version) }

// Whole reports whether u is a part of a whole list.
func (u Update) Whole() bool { return u.Since == 0 }

// Check reports numbers that make no sense.
func (u Update) Check() error {
	switch {
	case u.Version <= 0 || u.Since < 0 || u.Since > u.Version:
		return errors.New("it needs a version above 0, and no since above that")
	case u.Whole() && (u.List == "" || u.Part < 1 || u.Part > u.Parts || u.Parts > maxParts):
		return fmt.Errorf("a whole list needs list, and a part from 1 to parts, which is at most %d", maxParts)
	}
	return nil
}
