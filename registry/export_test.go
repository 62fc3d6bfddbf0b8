package registry

import "github.com/trustmesh/trustmesh/trustcard"

// Sweep does at once what a following registry does each minute, and returns
// the number of components that it still holds.
func (r *Registry) Sweep() int {
	r.sweep()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count
}

// Watches reports whether it follows a component on demand.
func (r *Registry) Watches(c trustcard.Component) bool {
	r.feed.selection.mu.Lock()
	defer r.feed.selection.mu.Unlock()
	return r.feed.watches[c] != nil
}

// WantsList reports whether it is asking for the revocation list.
func (r *Registry) WantsList() bool { return r.wantsList() }
