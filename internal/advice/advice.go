// Package advice says in plain words what each reason for a refusal or a failed
// task means, and what most likely mends it. Start with [For].
package advice

import "slices"

// Advice explains one reason. Its text is plain: no markup.
type Advice struct {
	Reason  string
	Meaning string
	Fix     string
}

// Other stands for every reason that this version does not know.
const Other = "other"

// All returns the advice for every known reason, a verifier's first.
func All() []Advice { return slices.Clone(all) }

// For explains a reason. For an unknown one it says so, under the reason [Other].
func For(reason string) Advice {
	if i := slices.IndexFunc(all, func(a Advice) bool { return a.Reason == reason }); i >= 0 {
		return all[i]
	}
	return Advice{Other, "The component gave a reason that this version of trustmesh does not know.", "Look for the task id in that component's log."}
}
