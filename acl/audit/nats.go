package audit

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/internal/subject"
)

const globalAccount = "$G"

// ReadNATS reads a nats-server configuration with that server's parser, so
// includes and variables, also from the environment, mean what they mean to it.
// It opens no certificate or key that the file names.
func ReadNATS(path string) (*Config, error) {
	top, err := parseNATS(path)
	if err != nil {
		return nil, err
	}
	r := &natsReader{Config: Config{starOpens: true}, names: map[string]bool{}, streamAccounts: []string{globalAccount}}
	r.server(top)
	if r.err != nil {
		return nil, r.err
	}
	return &r.Config, nil
}

type natsReader struct {
	Config
	err   error // The first.
	names map[string]bool
	// byCertificate says that every listener takes the user from a client certificate.
	byCertificate bool
	jetStream     bool
	// streamAccounts may have streams once JetStream is on.
	streamAccounts []string
}

func (r *natsReader) fail(n node, format string, args ...any) {
	if r.err == nil {
		r.err = n.at.errorf(format, args...)
	}
}

func (r *natsReader) doubt(n node, account, text, fix string, topics ...pattern) {
	r.doubts = append(r.doubts, doubt{cause: cause{n.at, text, fix}, account: account, topics: topics})
}

// settings returns a block's members by their first spelling. It quotes no
// unknown name, which may be a piece of a password.
func (r *natsReader) settings(block node, what string, s schema) map[string]node {
	if block.isSet() && !block.isBlock() {
		r.fail(block, "%s must be a block in braces", what)
	}
	found := map[string]node{}
	for key, member := range block.entries {
		switch name, known := s[strings.ToLower(key)]; {
		case known && found[name].isSet():
			r.doubt(member, "", name+" is set twice under different spellings, and the server picks one by chance", "keep one")
		case known:
			found[name] = member
		case !member.variable:
			r.fail(member, "nats-server 2.15 knows no such setting in %s: correct or remove it", what)
		}
	}
	return found
}

func (r *natsReader) text(n node, what string) string {
	s, ok := n.value.(string)
	if !ok && n.isSet() {
		r.fail(n, "%s must be text: put it in quotes", what)
	}
	return s
}

func mapsCertificates(tls node) bool { return tls.get("verify_and_map").value == true }

func isOn(n node) bool {
	if n.isBlock() {
		return n.get("enable", "enabled").value != false
	}
	text, _ := n.value.(string)
	return n.value == true || strings.HasPrefix(strings.ToLower(text), "enable")
}

func (r *natsReader) server(top node) {
	s := r.settings(top, "the file", serverSchema)
	r.jetStream = isOn(s["jetstream"])
	r.byCertificate = mapsCertificates(s["tls"])
	for _, listener := range []node{s["websocket"], s["mqtt"]} {
		r.byCertificate = r.byCertificate && (!listener.isSet() || mapsCertificates(listener.get("tls")))
	}
	r.authorization(s["authorization"])
	r.mappings(s["mappings"], globalAccount)
	accounts := r.accounts(s["accounts"])
	r.otherDoors(s)
	r.systemUsers(cmp.Or(r.text(s["system_account"], "system_account"), "$SYS"))

	onlySystem := len(accounts) == 1 && (accounts[0] == "$SYS" || accounts[0] == s["system_account"].value)
	switch {
	case s["operator"].isSet() || s["trusted"].isSet():
	case len(r.logins) == 0:
		r.addUnlimited(anonymous, cause{top.at, "there are no users, so anyone may connect and do anything", "list users, each with permissions"})
	case onlySystem && !s["authorization"].isSet() && !s["no_auth_user"].isSet():
		r.addUnlimited(anonymous, cause{s["accounts"].at, "with only a system account, anyone may connect to the global one", "add an authorization block"})
	}
	for _, n := range []node{s["no_auth_user"], s["websocket"].get("no_auth_user"), s["mqtt"].get("no_auth_user")} {
		if name := r.text(n, "no_auth_user"); name != "" {
			if i := slices.IndexFunc(r.logins, func(l login) bool { return l.name == name }); i >= 0 {
				r.logins[i].unguarded = cause{n.at, "no_auth_user lets anyone in as this user", "remove no_auth_user"}
			} else {
				r.fail(n, "no_auth_user names no user of this file")
			}
		}
	}
}

// otherDoors notes each way in whose logins or rights are kept elsewhere.
func (r *natsReader) otherDoors(s map[string]node) {
	const elsewhere = "serve the mesh from a server without it, or audit every other party and run `trustmesh acl probe`"
	for _, door := range []struct {
		node
		text string
	}{
		{s["leafnodes"], "leafnodes: the logins of a leaf server are not in this file"},
		{s["cluster"], "cluster: the other servers have logins of their own"},
		{s["gateway"], "gateway: the other clusters have logins of their own"},
		{s["operator"], "operator: permissions are in users' JWTs"},
		{s["trusted"], "trusted: permissions are in users' JWTs"},
		{s["mqtt"], "mqtt: MQTT clients have rights beyond their lists, and their messages pass through JetStream"},
		{s["websocket"].get("authorization", "authentication"), "websocket: this listener has a login of its own"},
	} {
		if block, ok := door.value.(map[string]any); door.isSet() && (!ok || len(block) > 0) {
			r.doubt(door.node, "", door.text, elsewhere)
		}
	}
}

// systemUsers notes who can use JetStream for other accounts. The API is served
// in the system account, and there it believes a header on whose request it is.
func (r *natsReader) systemUsers(system string) {
	for _, l := range r.logins {
		if l.account != system {
			continue
		}
		via, ok := reaches(l.publish, jetStreamAPI[0], slices.Clip(jetStreamInfo)...)
		if !ok {
			continue
		}
		for _, account := range r.streamAccounts {
			r.doubts = append(r.doubts, doubt{login: l.name, account: account, cause: cause{
				via.at, fmt.Sprintf("%s; from the system account it can make streams in %q, which read and republish any subject", via.text, account),
				`deny it publish on "$JS.>", and remove allow_responses`,
			}})
		}
	}
}

func (r *natsReader) addUnlimited(name string, why cause) {
	all := []rule{{pattern: everything, cause: why}}
	r.logins = append(r.logins, login{name: name, account: globalAccount, publish: all, subscribe: all})
}

func (r *natsReader) authorization(block node) {
	const fix = "list one user for each component, with permissions"
	s := r.settings(block, "authorization", authorizationSchema)
	if r.text(s["token"], "token") != "" {
		r.addUnlimited("(token)", cause{s["token"].at, "token: all clients share it, and it has no permissions", fix})
	}
	if name := r.text(s["user"], "user"); name != "" {
		r.addUnlimited(name, cause{s["user"].at, "a single user: all clients share it, and it has no permissions", fix})
	}
	if callout := s["auth_callout"]; callout.isSet() {
		r.doubt(callout, "", "auth_callout: a service decides who gets which permissions", "remove it, or audit that service and run `trustmesh acl probe`")
	}
	r.users(s["users"], s["default_permissions"], globalAccount)
}

func (r *natsReader) accounts(block node) (names []string) {
	for name, account := range block.entries {
		if account.variable {
			continue
		}
		names = append(names, name)
		s := r.settings(account, "an account", accountSchema)
		if isOn(s["jetstream"]) || s["jetstream"].isBlock() {
			r.streamAccounts = append(r.streamAccounts, name)
		}
		r.users(s["users"], s["default_permissions"], name)
		r.mappings(s["mappings"], name)
		r.crossings(s["imports"], name, "imports")
		r.crossings(s["exports"], name, "exports")
		if trace := s["msg_trace"]; trace.isSet() {
			if trace.isBlock() {
				trace = trace.get("dest")
			}
			r.doubt(trace, name, "msg_trace: the server publishes traces here", "trace to a subject outside the namespace", template(r.text(trace, "dest")))
		}
	}
	return names
}

// template holds every subject that a mapping's or an import's target can become.
func template(target string) pattern {
	p := parsePattern(subject.Swap(target))
	for i, l := range p.levels {
		if strings.Contains(l.text, "{{") || strings.HasPrefix(l.text, "$") && strings.Trim(l.text[1:], "0123456789") == "" {
			return pattern{p.levels[:i], true} // A function may yield several levels.
		}
	}
	return p
}

func (r *natsReader) mappings(block node, account string) {
	for source, targets := range block.entries {
		topics := []pattern{template(source)}
		for _, target := range targets.items() {
			if target.isBlock() {
				target = target.get("destination", "dest")
			}
			topics = append(topics, template(r.text(target, "a mapping's destination")))
		}
		if slices.ContainsFunc(topics[1:], func(p pattern) bool { return slices.ContainsFunc(jetStreamAPI, p.overlaps) }) {
			topics = nil
		}
		r.doubt(targets, account, fmt.Sprintf("mappings: %q moves messages from one subject to another", source),
			"map nothing into or out of the namespace", topics...)
	}
}

// crossings notes imports and exports. A stream affects only its own subjects.
// A service's answer goes to whatever reply subject the caller chose.
func (r *natsReader) crossings(list node, account, what string) {
	for _, item := range list.items() {
		var topics []pattern
		if stream := item.get("stream"); stream.isSet() {
			if stream.isBlock() {
				stream = stream.get("subject")
			}
			local := r.text(stream, "a stream's subject")
			if prefix := r.text(item.get("prefix"), "prefix"); prefix != "" {
				local = strings.TrimSuffix(prefix, ".") + "." + local
			}
			if to := r.text(item.get("to"), "to"); to != "" {
				local = to
			}
			topics = []pattern{template(local)}
		}
		r.doubt(item, account, fmt.Sprintf("%s: messages cross between the account %q and another, past its users' permissions", what, account),
			"give the mesh an account that shares no service, and no stream within the namespace", topics...)
	}
}

func (r *natsReader) users(list, defaults node, account string) {
	if _, ok := list.value.([]any); !ok && list.isSet() {
		r.fail(list, "users must be a list in square brackets")
	}
	for _, user := range list.items() {
		s := r.settings(user, "a user", userSchema)
		l := login{name: r.text(s["user"], "user"), password: r.text(s["password"], "password"), account: account}
		at := s["user"].at
		if key := r.text(s["nkey"], "nkey"); key != "" {
			if l.name, at = key, s["nkey"].at; !strings.HasPrefix(key, "U") {
				r.fail(s["nkey"], "nkey must be a user's public key, which starts with U")
			}
		} else if l.password == "" && !r.byCertificate {
			l.unguarded = cause{at, "this user has no password, so anyone can log in as it", "give it a password or an NKey"}
		}
		if l.name == "" || r.names[l.name] {
			r.fail(user, "each user needs a name or an nkey of its own")
		}
		r.names[l.name] = true
		switch {
		case s["permissions"].isSet():
			r.permissions(&l, s["permissions"], "")
		case defaults.isSet():
			r.permissions(&l, defaults, "default_permissions: ")
		default:
			l.publish = []rule{{pattern: everything, cause: cause{at, "a user without permissions may do anything", "give it allow lists for publish and subscribe"}}}
			l.subscribe = l.publish
		}
		r.logins = append(r.logins, l)
	}
}
