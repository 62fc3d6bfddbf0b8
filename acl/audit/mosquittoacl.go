package audit

import (
	"slices"
	"strings"
)

// maxIDLevels is how many levels of a client's id are told apart. Past that,
// a pattern is taken to match everything.
const maxIDLevels = 24

type aclLine struct {
	cause
	topic             string
	read, write, deny bool
}

type mosquittoACL struct {
	users    map[string][]aclLine
	patterns []aclLine
	doubts   []doubt
	// unlimited is set if there is no ACL file.
	unlimited []rule
}

func parseMosquittoACL(lines []directive, idIsUsername bool) (*mosquittoACL, error) {
	list := &mosquittoACL{users: map[string][]aclLine{}}
	user := anonymous
	for _, d := range lines {
		if d.name == "user" && d.values != "" {
			user = d.values
			list.users[user] = slices.Clip(list.users[user])
			continue
		}
		line, err := parseACLLine(d)
		if err != nil {
			return nil, err
		}
		if d.name == "topic" {
			list.users[user] = append(list.users[user], line)
			continue
		}
		if idIsUsername {
			line.topic = strings.ReplaceAll(line.topic, "%c", "%u")
		}
		line.text += ", which applies to every user"
		if _, after, chosen := strings.Cut(line.topic, "%c"); chosen {
			line.text, line.fix = line.text+" with an id that the client chooses", "use %u, or a topic line for each user"
			if line.deny || strings.Contains(after, "%c") || after != "" && after[0] != '/' {
				list.doubts = append(list.doubts, doubt{cause: line.cause, topics: chosenID(strings.ReplaceAll(line.topic, "%u", "%c"))})
			}
		}
		list.patterns = append(list.patterns, line)
	}
	return list, nil
}

func parseACLLine(d directive) (aclLine, error) {
	if d.name != "topic" && d.name != "pattern" || d.values == "" {
		return aclLine{}, d.at.errorf("expected `user NAME`, `topic [ACCESS] TOPIC` or `pattern [ACCESS] TOPIC`")
	}
	access, topic := cutWord(d.values)
	if topic == "" {
		access, topic = "readwrite", access
	}
	line := aclLine{
		cause: cause{at: d.at, text: d.name + " " + d.values}, topic: topic, deny: access == "deny",
		read: access == "read" || access == "readwrite", write: access == "write" || access == "readwrite",
	}
	if !line.read && !line.write && !line.deny {
		return line, d.at.errorf("the access must be read, write, readwrite or deny")
	}
	for rest, more := topic, true; more; {
		var name string
		if name, rest, more = strings.Cut(rest, "/"); strings.ContainsAny(name, "+#") && (len(name) > 1 || name == "#" && more) {
			return line, d.at.errorf("+ and # must be whole levels, and # the last")
		}
	}
	return line, nil
}

// login orders the rules as Mosquitto tries them: the user's denials, the
// user's grants, then the same of the patterns. So a pattern cannot deny what a
// topic line grants.
func (m *mosquittoACL) login(name string) login {
	l := login{name: name, publish: m.unlimited, subscribe: m.unlimited}
	add := func(lines []aclLine, expand func(aclLine) (topics []pattern, devious bool)) {
		for _, denials := range []bool{true, false} {
			for _, line := range lines {
				if line.deny != denials {
					continue
				}
				topics, devious := expand(line)
				for _, p := range topics {
					r := rule{pattern: p, cause: line.cause, deny: line.deny, devious: devious}
					if line.write || line.deny {
						l.publish = append(l.publish, r)
					}
					if line.read || line.deny {
						l.subscribe = append(l.subscribe, r)
					}
				}
			}
		}
	}
	add(m.users[name], func(line aclLine) ([]pattern, bool) { return parseMQTT(line.topic), false })
	add(m.patterns, func(line aclLine) ([]pattern, bool) {
		topic := line.topic
		switch {
		case strings.ContainsAny(name, "+#"), name == anonymous && strings.Contains(topic, "%u"):
			return nil, false
		case name == otherUser:
			topic = strings.ReplaceAll(topic, "%u", "%c")
		}
		if !strings.Contains(topic, "%c") {
			return parseMQTT(strings.ReplaceAll(topic, "%u", name)), false
		}
		if line.deny {
			return nil, false // The client picks another id.
		}
		return chosenID(strings.ReplaceAll(topic, "%u", name)), true
	})
	return l
}

// chosenID holds every topic that some id puts within a pattern. An id may have slashes.
func chosenID(topic string) []pattern {
	before, after, _ := strings.Cut(topic, "%c")
	head := parseMQTT(before + "x")[0].levels
	last := &head[len(head)-1]
	*last = level{strings.TrimSuffix(last.text, "x"), true}
	_, tail, more := strings.Cut(after, "/")
	if !more || tail == "#" || strings.Contains(tail, "%c") {
		return orDeeper(head)
	}
	var all []pattern
	for range maxIDLevels {
		for _, p := range parseMQTT(tail) {
			all = append(all, pattern{slices.Concat(head, p.levels), p.open})
		}
		head = append(head, anyLevel)
	}
	return append(all, orDeeper(head)...)
}
