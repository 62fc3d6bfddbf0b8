package probe

import (
	"strings"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/trustcard"
)

// index is a tree of filters, by level. It finds who holds the other end of a
// right without looking at every grant.
type index struct {
	children map[string]*index
	levels   []string            // of children, as they were added
	holder   trustcard.Component // the first whose filter ends here
}

func (x *index) add(f broker.Filter, holder trustcard.Component) {
	for level := range strings.SplitSeq(f.String(), "/") {
		if x.children == nil {
			x.children = map[string]*index{}
		}
		if x.children[level] == nil {
			x.children[level], x.levels = &index{}, append(x.levels, level)
		}
		x = x.children[level]
	}
	if x.holder == (trustcard.Component{}) {
		x.holder = holder
	}
}

// meet returns a topic that matches both f and some holder's filter. A level
// that both leave open is filler.
func (x *index) meet(f broker.Filter, filler string) (holder trustcard.Component, topic broker.Topic, found bool) {
	holder, path, found := x.search(strings.Split(f.String(), "/"))
	if !found {
		return holder, topic, false
	}
	topic, err := broker.ParseTopic(strings.NewReplacer("*", filler, ">", filler).Replace(strings.Join(path, "/")))
	return holder, topic, err == nil
}

func (x *index) search(want []string) (holder trustcard.Component, path []string, found bool) {
	switch {
	case x == nil:
		return holder, nil, false
	case len(want) == 0:
		return x.holder, nil, x.holder != trustcard.Component{}
	case x.children[">"] != nil:
		return x.children[">"].holder, want, true
	case want[0] == ">":
		if holder, path, found = x.search([]string{"*"}); found {
			return holder, path, true
		}
		return x.search([]string{"*", ">"})
	}
	next, rest, candidates := want[0], want[1:], x.levels
	if next != "*" {
		candidates = []string{next, "*"}
	}
	for _, level := range candidates {
		if holder, path, found = x.children[level].search(rest); found {
			if level == "*" {
				level = next
			}
			return holder, append([]string{level}, path...), true
		}
	}
	return holder, nil, false
}
