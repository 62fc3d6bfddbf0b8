// Package policy decides who may use which service on the bridge.
//
// A hub reads its policy file with [Load] and turns an identity into a Biscuit
// with [Policy.Mint]. A node reads its own file with [LoadNodeConfig], keeps a
// [Verifier] supplied with a [View], and asks [Verifier.Authorize] at every entry
// point and [Verifier.CheckProvider] before it sends anything to another node.
//
// The package does no networking. Peer ids are strings, and the caller must take
// them from an authenticated connection. docs/policy.md lists the facts.
package policy
