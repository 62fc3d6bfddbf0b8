package trustcard

import (
	"errors"
	"fmt"
	"strings"

	"github.com/trustmesh/trustmesh/broker"
)

const protocolLevels = "/a2a/v1/"

// Namespace is the root of one mesh's topics, and builds each of them. For
// components that pass [Namespace.Fits], every topic is valid; one that would
// be too long comes back as the zero Topic, which no broker adapter accepts.
type Namespace struct{ prefix string }

// ParseNamespace reads one or more names joined by '/'.
func ParseNamespace(name string) (Namespace, error) {
	for level := range strings.SplitSeq(name, "/") {
		if err := checkName("namespace level", level, maxNameBytes); err != nil {
			return Namespace{}, err
		}
	}
	ns := Namespace{name + protocolLevels}
	if ns.Discovery().IsZero() {
		return Namespace{}, fmt.Errorf("the namespace leaves no room in a topic of %d bytes: shorten it", broker.MaxTopicBytes)
	}
	return ns, nil
}

func (ns Namespace) String() string { return strings.TrimSuffix(ns.prefix, protocolLevels) }

// Fits reports whether every topic of the component stays within the limit.
func (ns Namespace) Fits(c Component) error {
	if ns == (Namespace{}) || c == (Component{}) {
		return errors.New("a namespace and a component are needed: see trustcard.ParseNamespace and trustcard.NewComponent")
	}
	longest := len(ns.prefix) + len(c.typ) + len("/response/") + len(c.id) + len("/") + maxTaskIDBytes
	if over := longest - broker.MaxTopicBytes; over > 0 {
		return fmt.Errorf("a reply topic of %s could have %d bytes, and the limit is %d: take %d characters off the namespace or the id",
			c, longest, broker.MaxTopicBytes, over)
	}
	return nil
}

func (ns Namespace) topic(levels ...string) broker.Topic {
	t, _ := broker.ParseTopic(ns.prefix + strings.Join(levels, "/")) // See Namespace.
	return t
}

func (ns Namespace) filter(levels ...string) broker.Filter {
	f, _ := broker.ParseFilter(ns.prefix + strings.Join(levels, "/"))
	return f
}

// levels returns what follows the namespace, if t is in it.
func (ns Namespace) levels(t broker.Topic) []string {
	rest, ok := strings.CutPrefix(t.String(), ns.prefix)
	if !ok {
		return nil
	}
	return strings.Split(rest, "/")
}

// Card is where c publishes its Trust Card.
func (ns Namespace) Card(c Component) broker.Topic { return ns.topic("trust", string(c.typ), c.id) }

// Cards matches every Trust Card.
func (ns Namespace) Cards() broker.Filter { return ns.filter("trust", "*", "*") }

// CardsOf matches the Trust Cards of one type.
func (ns Namespace) CardsOf(t Type) broker.Filter { return ns.filter("trust", string(t), "*") }

// Sync asks c to publish its state again.
func (ns Namespace) Sync(c Component) broker.Topic { return ns.topic("sync", string(c.typ), c.id) }

// SyncAll asks every component of a type to publish its state again.
func (ns Namespace) SyncAll(t Type) broker.Topic { return ns.topic("sync", string(t), "_all") }

// Syncs matches every such request.
func (ns Namespace) Syncs() broker.Filter { return ns.filter("sync", "*", "*") }

// Revocations is where an IAM service publishes its revocation list.
func (ns Namespace) Revocations(iam Component) broker.Topic { return ns.topic("revocations", iam.id) }

// RevocationsAside is where the IAM service of a large mesh answers a sync, so
// that those who hold the list need not hear it again. No id starts with '_'.
func (ns Namespace) RevocationsAside(iam Component) broker.Topic {
	return ns.topic("revocations", "_"+iam.id)
}

// AllRevocations matches every revocation list, on either topic.
func (ns Namespace) AllRevocations() broker.Filter { return ns.filter("revocations", "*") }

// Refusals is where c tells gateways what it has refused.
func (ns Namespace) Refusals(c Component) broker.Topic {
	return ns.topic("refusals", string(c.typ), c.id)
}

// AllRefusals matches every such report.
func (ns Namespace) AllRefusals() broker.Filter { return ns.filter("refusals", "*", "*") }

// ParseRefusals returns the component that reports on t, if there is one.
func (ns Namespace) ParseRefusals(t broker.Topic) (Component, bool) {
	l := ns.levels(t)
	if len(l) != 3 || l[0] != "refusals" {
		return Component{}, false
	}
	c, err := NewComponent(Type(l[1]), l[2])
	return c, err == nil
}

// Discovery carries A2A agent cards.
func (ns Namespace) Discovery() broker.Topic { return ns.topic("discovery", "agentcards") }

// Request carries requests to one replica of an agent or, for the zero
// instance, to whichever replica takes them.
func (ns Namespace) Request(agent Component, instance Instance) broker.Topic {
	if instance.name == "" {
		return ns.topic("agent", "request", agent.id)
	}
	return ns.topic("agent", "request", agent.id, instance.name)
}

// Requests matches an agent's requests, shared and per replica.
func (ns Namespace) Requests(agent Component) []broker.Filter { return ns.requests(agent.id) }

// AllRequests matches the requests of every agent.
func (ns Namespace) AllRequests() []broker.Filter { return ns.requests("*") }

func (ns Namespace) requests(id string) []broker.Filter {
	return []broker.Filter{ns.filter("agent", "request", id), ns.filter("agent", "request", id, "*")}
}

// Response carries the reply that ends a turn of a caller's task.
func (ns Namespace) Response(caller Component, task TaskID) broker.Topic {
	return ns.topic(string(caller.typ), "response", caller.id, task.id)
}

// Status carries the replies before that.
func (ns Namespace) Status(caller Component, task TaskID) broker.Topic {
	return ns.topic(string(caller.typ), "status", caller.id, task.id)
}

// Replies matches both kinds of reply to a caller.
func (ns Namespace) Replies(caller Component) []broker.Filter {
	return ns.replies(caller.typ, caller.id)
}

// AllReplies matches the replies to every caller of a type.
func (ns Namespace) AllReplies(t Type) []broker.Filter { return ns.replies(t, "*") }

func (ns Namespace) replies(t Type, id string) []broker.Filter {
	return []broker.Filter{ns.filter(string(t), "response", id, "*"), ns.filter(string(t), "status", id, "*")}
}

// ReplyTopic is what a response or status topic names.
type ReplyTopic struct {
	Caller Component
	Task   TaskID
	Final  bool // a response topic, not a status topic
}

// ParseReply reports whether t is a reply topic of this namespace.
func (ns Namespace) ParseReply(t broker.Topic) (ReplyTopic, bool) {
	// Every request and reply comes through here, so it allocates nothing.
	rest, ours := strings.CutPrefix(t.String(), ns.prefix)
	typ, rest, _ := strings.Cut(rest, "/")
	kind, rest, _ := strings.Cut(rest, "/")
	id, rest, _ := strings.Cut(rest, "/")
	if !ours || (Type(typ) != Gateway && Type(typ) != Agent) || (kind != "response" && kind != "status") {
		return ReplyTopic{}, false
	}
	caller, callerErr := NewComponent(Type(typ), id)
	task, taskErr := ParseTaskID(rest) // A further level makes it invalid.
	return ReplyTopic{caller, task, kind == "response"}, callerErr == nil && taskErr == nil
}

// ServiceRequest carries a caller's calls to a service.
func (ns Namespace) ServiceRequest(service, caller Component) broker.Topic {
	return ns.topic("service", "request", service.id, caller.id)
}

// ServiceRequests matches every call to a service.
func (ns Namespace) ServiceRequests(service Component) broker.Filter {
	return ns.filter("service", "request", service.id, "*")
}

// ServiceResponse carries a service's answer to one replica of a caller.
func (ns Namespace) ServiceResponse(caller, service Component, instance Instance) broker.Topic {
	return ns.topic("service", "response", caller.id, service.id, instance.name)
}

// ServiceResponsesTo matches every service's answers to a caller.
func (ns Namespace) ServiceResponsesTo(caller Component) broker.Filter {
	return ns.filter("service", "response", caller.id, "*", ">")
}

// ServiceResponsesFrom matches a service's answers to every caller.
func (ns Namespace) ServiceResponsesFrom(service Component) broker.Filter {
	return ns.filter("service", "response", "*", service.id, ">")
}
