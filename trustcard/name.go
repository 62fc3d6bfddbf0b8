// Package trustcard gives a component its name and its keys, and tells the mesh
// about them.
//
// Start with [ParseNamespace] and [NewComponent]; every topic is built from
// those. A [KeyRing] holds the signing keys, and [Publish] keeps their Trust
// Card on the one topic that the broker's ACL reserves for the component.
// [ParseCard] is the reading side, which package registry builds on.
package trustcard

import (
	"crypto/rand"
	"fmt"
	"strings"
)

// Type is the kind of a component. Other programs may announce further types.
type Type string

// The types of component.
const (
	Gateway Type = "gateway"
	Agent   Type = "agent"
	IAM     Type = "iam"
	Hub     Type = "hub"
	Node    Type = "node"
)

// Component is a valid type and id. It is comparable.
type Component struct {
	typ Type
	id  string
}

// NewComponent checks that a type and an id are safe in a topic.
func NewComponent(typ Type, id string) (Component, error) {
	if err := checkName("component type", string(typ), maxNameBytes); err != nil {
		return Component{}, err
	}
	if err := checkName("component id", id, maxNameBytes); err != nil {
		return Component{}, err
	}
	return Component{typ, id}, nil
}

// Type is the component's type.
func (c Component) Type() Type { return c.typ }

// ID is the component's id, which is also its broker username.
func (c Component) ID() string { return c.id }

// String returns type/id.
func (c Component) String() string { return string(c.typ) + "/" + c.id }

// TaskID is a task id that is safe in a topic.
type TaskID struct{ id string }

// NewTaskID returns an id of 128 random bits.
func NewTaskID() TaskID { return TaskID{strings.ToLower(rand.Text())} }

// ParseTaskID checks a task id.
func ParseTaskID(id string) (TaskID, error) {
	if err := checkName("task id", id, maxTaskIDBytes); err != nil {
		return TaskID{}, err
	}
	return TaskID{id}, nil
}

func (t TaskID) String() string { return t.id }

// Instance names one running replica of a component. The zero value stands for
// a replica that gave no name.
type Instance struct{ name string }

// NewInstance returns a random name.
func NewInstance() Instance { return Instance{strings.ToLower(rand.Text()[:12])} }

// ParseInstance checks an instance name, which may be empty.
func ParseInstance(name string) (Instance, error) {
	if name == "" {
		return Instance{}, nil
	}
	if err := checkName("instance", name, maxNameBytes); err != nil {
		return Instance{}, err
	}
	return Instance{name}, nil
}

func (i Instance) String() string { return i.name }

func checkName(what, name string, limit int) error {
	ok := name != "" && len(name) <= limit
	for i := 0; ok && i < len(name); i++ {
		c := name[i]
		ok = c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || i > 0 && (c == '.' || c == '_' || c == '-')
	}
	if !ok {
		return fmt.Errorf("%s %.70q is not valid: use 1 to %d letters, digits, '.', '_' or '-', starting with a letter or digit",
			what, name, limit)
	}
	return nil
}
