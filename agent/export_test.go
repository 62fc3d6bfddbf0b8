package agent

import "github.com/trustmesh/trustmesh/internal/recent"

// Shrink lowers what a started replica keeps of idle tasks, and how many messages it remembers.
func (m *Mesh) Shrink(tasks, bytes, messages int) {
	t := m.server.tasks
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waiting.maxCount, t.waiting.maxBytes, t.ended.maxCount, t.ended.maxBytes = tasks, bytes, tasks, bytes
	t.ran = recent.New(messages, 2*endedRetention)
}
