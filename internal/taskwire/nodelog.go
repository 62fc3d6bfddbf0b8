package taskwire

import "context"

// NodeCall is one use of a hub's Biscuit at a node.
type NodeCall struct {
	Hub, Node, Service string
	// Reason is empty if the node served the call.
	Reason string
}

type nodeLogKey struct{}

// WithNodeLog returns a context under which [NoteNodeCall] reaches note.
func WithNodeLog(ctx context.Context, note func(NodeCall)) context.Context {
	return context.WithValue(ctx, nodeLogKey{}, note)
}

// NoteNodeCall adds a call to the tree of the task whose context this is. It
// goes through the context so that a handler has no way to write the tree.
func NoteNodeCall(task context.Context, call NodeCall) {
	if note, ok := task.Value(nodeLogKey{}).(func(NodeCall)); ok {
		note(call)
	}
}
