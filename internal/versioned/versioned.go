// Package versioned refuses what a later release stored, in the same words for
// every format. Ask before reading anything else, since a later version may
// have another shape.
package versioned

import (
	"encoding/json"
	"fmt"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Check fails if the stored version of what is named is past the newest known.
func Check(name string, stored, known int64) error {
	if stored > known {
		return fmt.Errorf("%s has format version %d, and this trustmesh reads up to %d: upgrade trustmesh", name, stored, known)
	}
	return nil
}

// CheckJSON is [Check] for an object that has its version under key. Whatever is
// not such an object passes, for its reader to find damaged.
func CheckJSON(name string, data []byte, key string, known int64) error {
	var members map[string]json.RawMessage
	var stored int64
	if strictjson.Unmarshal(data, &members) == nil && strictjson.Unmarshal(members[key], &stored) == nil {
		return Check(name, stored, known)
	}
	return nil
}
