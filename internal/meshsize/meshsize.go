// Package meshsize holds the one number on which registries, the IAM service
// and the compiled ACLs have to agree.
package meshsize

// Small is the most components among which everyone hears everything. That costs
// the square of their number, so a larger mesh is told only what it needs.
const Small = 64
