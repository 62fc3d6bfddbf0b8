package registry

// Sweep does at once what a following registry does each minute, and returns
// the number of components that it still holds.
func (r *Registry) Sweep() int {
	r.sweep()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.count
}
