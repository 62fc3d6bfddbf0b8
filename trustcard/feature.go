package trustcard

import (
	"encoding/json"
	"slices"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Feature is a part of the protocol that a replica announces on its card, so
// that others use it only with those who understand it.
type Feature string

// The features.
const (
	// FeatureControl says that the replica starts no work under a control token,
	// a hop that has expired or a turn that has ended, and lets every cancel through.
	FeatureControl Feature = "control"
	// FeatureRenewal says that the agent takes a newer token for a running turn,
	// and passes it on to its sub-tasks.
	FeatureRenewal Feature = "renewal"
	// FeatureReplica says that the agent starts a request only if that names this
	// replica and is not late.
	FeatureReplica Feature = "replica"
)

// Has reports whether the card announces a feature.
func (c Card) Has(feature Feature) bool { return slices.Contains(c.Features, feature) }

// readFeatures keeps only the known ones, so a card cannot fill a registry with
// others. A member of another shape announces nothing.
func readFeatures(raw json.RawMessage) []Feature {
	var listed, known []Feature
	if raw == nil || strictjson.Unmarshal(raw, &listed) != nil {
		return nil
	}
	for _, feature := range []Feature{FeatureControl, FeatureRenewal, FeatureReplica} {
		if slices.Contains(listed, feature) {
			known = append(known, feature)
		}
	}
	return known
}
