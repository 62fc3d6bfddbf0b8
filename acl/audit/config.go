// Package audit reads a broker's configuration, whoever wrote it, and works out
// what each login can really do.
//
// Start with [ReadNATS], [ReadMosquitto] or [ReadSEMP]. Then [Config.Audit]
// compares it with a mesh's grants, and [Config.WhoCan] answers for one topic.
// Nothing here contacts a broker, and no result or error holds a password.
package audit

import (
	"fmt"
	"io"
	"os"
)

const (
	maxFileBytes = 128 << 20

	anonymous = "(anonymous)"
	otherUser = "(any other user)"
)

// Config is a broker's configuration, reduced to who may do what.
type Config struct {
	logins []login
	doubts []doubt
	// unnamed, if set, gives the logins of a user whom the files do not name,
	// but who may exist.
	unnamed []func(name string) login
	// starOpens says that a right to subscribe which ends in "*" reaches deeper too.
	starOpens bool
}

// login is one way in. A name may have several, one for each listener.
type login struct {
	name string
	// account is a topic space of its own: a NATS account or a message VPN.
	account string
	// password is only ever compared with other logins'.
	password string
	// unguarded, if set, is why anyone can use this login.
	unguarded cause
	// The first rule that matches decides, and without one the answer is no.
	publish, subscribe []rule
	// lacks and extras are faults in settings other than topics. They matter
	// only if the login is a component's.
	lacks, extras []cause
	// cannotShare, if set, is why replicas cannot share a subscription.
	cannotShare cause
}

// cause is a piece of configuration, and what to do about it.
type cause struct {
	at        place
	text, fix string
}

func (c cause) String() string { return c.at.String() + ": " + c.text }

type place struct {
	file string
	line int
}

func (p place) String() string {
	if p.line == 0 {
		return p.file
	}
	return fmt.Sprintf("%s:%d", p.file, p.line)
}

func (p place) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %s", p, fmt.Sprintf(format, args...))
}

type rule struct {
	pattern
	cause
	deny bool
	// devious marks a way that an attacker can take and a component does not.
	devious bool
	// dormant marks a way that needs a feature which the file does not turn on.
	dormant bool
	// group, if set, limits the rule to subscriptions shared under that name.
	group string
}

// stops reports whether the rule holds against a client that tries every way.
func (r rule) stops() bool { return r.deny && r.group == "" }

// doubt is something that the files do not settle.
type doubt struct {
	cause
	login   string
	account string // Empty for all.
	// topics, if set, are all that it can affect.
	topics []pattern
}

func (d doubt) finding(within pattern) (Finding, bool) {
	f := Finding{Kind: CannotProve, Login: d.login, Rule: d.String(), Fix: d.fix}
	for _, p := range d.topics {
		if p.overlaps(within) {
			f.Topic, _ = p.intersect(within).witness()
			return f, true
		}
	}
	return f, d.topics == nil
}

// reaches returns the first rule that lets a client at a topic of p which is not in except.
func reaches(rules []rule, p pattern, except ...pattern) (rule, bool) {
	for _, r := range rules {
		switch {
		case !r.overlaps(p):
		case r.stops():
			except = append(except, r.pattern)
		case !r.deny:
			if _, found := r.intersect(p).witness(except); found {
				return r, true
			}
		}
	}
	return rule{}, false
}

// readFile leaves the bytes as they are, as brokers do.
func readFile(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return "", fmt.Errorf("%s is larger than the limit of %d bytes", path, maxFileBytes)
	}
	return string(data), err
}
