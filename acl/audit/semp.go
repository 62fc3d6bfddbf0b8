package audit

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

// The kinds of exception, as SEMP's attributes start.
const (
	publishTopic   = "publishTopic"
	subscribeTopic = "subscribeTopic"
	shareName      = "subscribeShareName"
)

var vpnAttribute = regexp.MustCompile(`"msgVpnName"\s*:\s*"([^"\\]+)"`)

// ReadSEMP reads SEMP v2 objects as JSON: what `acl compile` writes, or a list
// of SEMP's answers. Objects are known by their attributes, however they are
// nested. It cannot see passwords, or how the message VPN checks them.
func ReadSEMP(path string) (*Config, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	var top any
	if err := strictjson.Unmarshal([]byte(text), &top); err != nil {
		at := place{file: path}
		if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), new(json.RawMessage))); ok {
			at.line = 1 + strings.Count(text[:max(syntax.Offset-1, 0)], "\n")
		}
		return nil, at.errorf("%v", err)
	}
	r := &sempReader{at: place{file: path}, profiles: map[sempName]*aclProfile{}, clientProfiles: map[sempName]sempObject{}, fetched: map[string]bool{}}
	within := sempName{vpn: "default"}
	if first := vpnAttribute.FindStringSubmatch(text); first != nil { // SEMP takes objects without it.
		within.vpn = first[1]
	}
	r.walk(top, within, false)
	for _, user := range r.users {
		r.addLogin(user)
	}
	for _, page := range r.nextPages {
		if !r.fetched[page] {
			r.doubt("", "", "an answer has a further page that is not in the file", "fetch every nextPageUri")
		}
	}
	if r.err == nil && len(r.users)+len(r.profiles) == 0 {
		return nil, r.at.errorf("there is no SEMP v2 ACL profile or client username in this file")
	}
	if r.err != nil {
		return nil, r.err
	}
	return &r.Config, nil
}

type sempObject map[string]any

type sempName struct{ vpn, name string }

type sempUser struct {
	sempName
	sempObject
}

type exception struct{ topic, syntax string }

type aclProfile struct {
	settings   sempObject // Nil if only its exceptions were seen.
	exceptions map[string][]exception
	// answered says that it came in an answer, which lists no exceptions.
	answered, connectExceptions bool
}

type sempReader struct {
	Config
	at             place
	err            error // The first.
	users          []sempUser
	profiles       map[sempName]*aclProfile
	clientProfiles map[sempName]sempObject
	fetched        map[string]bool // The paths and the whole URIs of the answers.
	nextPages      []string
}

func (r *sempReader) doubt(vpn, login, text, fix string) {
	r.doubts = append(r.doubts, doubt{cause: cause{r.at, text, fix}, account: vpn, login: login})
}

// attribute returns a value of the type that SEMP gives it, or the zero value if it is absent.
func attribute[T any](r *sempReader, o sempObject, name string) T {
	value, ok := o[name].(T)
	if !ok && o[name] != nil && r.err == nil {
		r.err = r.at.errorf("%s must be of the type %T", name, value)
	}
	return value
}

func (r *sempReader) text(o sempObject, name string) string { return attribute[string](r, o, name) }

// choice returns one of two values, the first by default.
func (r *sempReader) choice(o sempObject, name, usual, other string) string {
	value := cmp.Or(r.text(o, name), usual)
	if value != usual && value != other && r.err == nil {
		r.err = r.at.errorf("%s must be %q or %q", name, usual, other)
	}
	return value
}

func (r *sempReader) profile(name sempName) *aclProfile {
	if r.profiles[name] == nil {
		r.profiles[name] = &aclProfile{exceptions: map[string][]exception{}}
	}
	return r.profiles[name]
}

// walk hands down the VPN and the ACL profile that a value is nested in.
func (r *sempReader) walk(value any, within sempName, answered bool) {
	switch v := value.(type) {
	case []any:
		for _, item := range v {
			r.walk(item, within, answered)
		}
	case map[string]any:
		within = sempName{cmp.Or(r.text(v, "msgVpnName"), within.vpn), cmp.Or(r.text(v, "aclProfileName"), within.name)}
		if !r.take(v, within, answered) {
			return
		}
		for _, key := range slices.Sorted(maps.Keys(v)) {
			switch key {
			case "meta":
				r.meta(attribute[map[string]any](r, v, key))
			case "links", "collections":
			default:
				r.walk(v[key], within, answered || key == "data")
			}
		}
	}
}

func (r *sempReader) meta(meta sempObject) {
	part := func(name string) sempObject { return attribute[map[string]any](r, meta, name) }
	if u, err := url.Parse(r.text(part("request"), "uri")); err == nil {
		_, path, _ := strings.Cut(u.Path, "/msgVpns/")
		r.fetched[path], r.fetched[path+"?"+u.Query().Get("cursor")] = true, true
	}
	if u, err := url.Parse(r.text(part("paging"), "nextPageUri")); err == nil && u.Path != "" {
		_, path, _ := strings.Cut(u.Path, "/msgVpns/")
		r.nextPages = append(r.nextPages, path+"?"+u.Query().Get("cursor"))
	}
	if part("error") != nil {
		r.doubt("", "", "an answer is an error", "fetch it again")
	}
}

// take files one object, and reports whether others may be nested in it.
func (r *sempReader) take(o sempObject, within sempName, answered bool) bool {
	for _, e := range []struct{ kind, topic, syntax string }{
		{publishTopic, "publishTopicException", "publishTopicExceptionSyntax"},
		{subscribeTopic, "subscribeTopicException", "subscribeTopicExceptionSyntax"},
		{shareName, "subscribeShareNameException", "subscribeShareNameExceptionSyntax"},
		{publishTopic, "publishExceptionTopic", "topicSyntax"},
		{subscribeTopic, "subscribeExceptionTopic", "topicSyntax"},
	} {
		if o[e.topic] != nil {
			p := r.profile(within)
			p.exceptions[e.kind] = append(p.exceptions[e.kind], exception{r.text(o, e.topic), r.choice(o, e.syntax, "smf", "mqtt")})
			return false
		}
	}
	switch {
	case o["clientConnectExceptionAddress"] != nil:
		r.profile(within).connectExceptions = true
	case o["attributeName"] != nil:
		r.doubt(within.vpn, r.text(o, "clientUsername"), "the attributes of a client username are not analysed", "leave them out if nothing is authorised by them")
	case o["clientUsername"] != nil:
		r.users = append(r.users, sempUser{sempName{within.vpn, r.text(o, "clientUsername")}, o})
	case o["authorizationGroupName"] != nil:
		r.users = append(r.users, sempUser{sempName{within.vpn, "(group " + r.text(o, "authorizationGroupName") + ")"}, o})
	case o["aclProfileName"] != nil:
		p := r.profile(within)
		if p.settings != nil {
			r.doubt(within.vpn, "", fmt.Sprintf("the ACL profile %q is given twice", within.name), "keep one")
		}
		p.settings, p.answered = o, answered
		return true
	case o["clientProfileName"] != nil && o["restDeliveryPointName"] == nil:
		r.clientProfiles[sempName{within.vpn, r.text(o, "clientProfileName")}] = o
	default:
		for _, key := range slices.Sorted(maps.Keys(o)) {
			switch o[key].(type) {
			case []any, map[string]any, nil:
			default:
				if key != "msgVpnName" {
					r.doubt(within.vpn, "", fmt.Sprintf("an object with %.60q is not analysed", key),
						"check it by hand and leave it out: queues, bridges and the VPN's own settings can get round ACLs")
					return true
				}
			}
		}
		return true
	}
	return false
}

func (r *sempReader) addLogin(u sempUser) {
	// Names that start with '#' are the broker's own.
	if !attribute[bool](r, u.sempObject, "enabled") || strings.HasPrefix(u.name, "#") {
		return
	}
	name := cmp.Or(r.text(u.sempObject, "aclProfileName"), "default")
	p := r.profile(sempName{u.vpn, name})
	if p.settings == nil {
		r.doubt(u.vpn, u.name, fmt.Sprintf("its ACL profile %q is not in the file; the profile \"default\" starts out allowing everything", name),
			"add the profile and its exceptions to the file")
		return
	}
	for _, kind := range []string{publishTopic, subscribeTopic} {
		if p.answered && p.exceptions[kind] == nil && p.settings[kind+"Exceptions"] == nil && !r.fetched[u.vpn+"/aclProfiles/"+name+"/"+kind+"Exceptions"] {
			r.doubt(u.vpn, u.name, fmt.Sprintf("the %sExceptions of %q are not in the file", kind, name), "add SEMP's answer for them, even if it is empty")
		}
	}
	for _, power := range []string{"subscriptionManagerEnabled", "guaranteedEndpointPermissionOverrideEnabled"} {
		if attribute[bool](r, u.sempObject, power) {
			r.doubt(u.vpn, u.name, power+" lets it act on other clients' subscriptions or queues", "turn it off")
		}
	}
	l := login{name: u.name, account: u.vpn, password: r.text(u.sempObject, "password")}
	l.publish, l.subscribe = r.rules(u, name, p, publishTopic), r.rules(u, name, p, subscribeTopic)
	if r.choice(p.settings, "clientConnectDefaultAction", "disallow", "allow") == "disallow" && !p.connectExceptions {
		l.lacks = append(l.lacks, cause{r.at, fmt.Sprintf("ACL profile %q lets nobody connect", name), "set clientConnectDefaultAction to allow"})
	}
	shares, own := r.rules(u, name, p, shareName), pattern{levels: []level{{text: u.name}}}
	if _, ok := reaches(shares, own); !ok {
		l.cannotShare = cause{r.at, fmt.Sprintf("ACL profile %q does not allow the share name %q", name, u.name), "add a share name exception for it"}
	}
	if wide, ok := reaches(shares, everything, own); ok {
		l.extras = append(l.extras, cause{r.at, wide.text, "set subscribeShareNameDefaultAction to disallow, with the component's id as the one exception"})
	}
	r.checkClientProfile(u, &l)
	r.logins = append(r.logins, l)
}

func (r *sempReader) checkClientProfile(u sempUser, l *login) {
	name := cmp.Or(r.text(u.sempObject, "clientProfileName"), "default")
	profile := r.clientProfiles[sempName{u.vpn, name}]
	if profile == nil {
		return
	}
	off := func(flag string) cause {
		return cause{r.at, fmt.Sprintf("client profile %q has %s off", name, flag), "turn it on"}
	}
	for _, flag := range []string{"allowGuaranteedMsgSendEnabled", "allowGuaranteedMsgReceiveEnabled"} {
		if !attribute[bool](r, profile, flag) {
			l.lacks = append(l.lacks, off(flag))
		}
	}
	if flag := "allowSharedSubscriptionsEnabled"; !attribute[bool](r, profile, flag) {
		l.cannotShare = off(flag)
	}
	if attribute[bool](r, profile, "allowBridgeConnectionsEnabled") {
		r.doubt(u.vpn, u.name, fmt.Sprintf("client profile %q allows bridges, whose other end is not in this file", name), "turn allowBridgeConnectionsEnabled off")
	}
}

// rules inverts the default action for each exception.
func (r *sempReader) rules(u sempUser, name string, p *aclProfile, kind string) []rule {
	usual, other := "disallow", "allow"
	if kind == shareName {
		usual, other = other, usual
	}
	allows := r.choice(p.settings, kind+"DefaultAction", usual, other) == "allow"
	var rules []rule
	for _, e := range p.exceptions[kind] {
		why := cause{at: r.at, text: fmt.Sprintf("ACL profile %q: %sException %q", name, kind, e.topic)}
		topics, exact := e.patterns(u.name)
		if !exact {
			r.doubts = append(r.doubts, doubt{
				cause{r.at, why.text + " has a variable whose value is not known", "use $client-username as a whole level, or spell the name out"},
				u.name, u.vpn, topics,
			})
			continue
		}
		for _, topic := range topics {
			rules = append(rules, rule{pattern: topic, cause: why, deny: allows})
		}
	}
	if allows {
		why := cause{r.at, fmt.Sprintf("ACL profile %q: %sDefaultAction is allow", name, kind), "set it to disallow, with an exception for each right"}
		rules = append(rules, rule{pattern: everything, cause: why})
	}
	return rules
}

// patterns holds too much if it is not exact.
func (e exception) patterns(username string) (topics []pattern, exact bool) {
	if e.syntax == "mqtt" {
		topics = parseMQTT(e.topic)
	} else {
		topics = []pattern{parsePattern(e.topic)}
	}
	levels := topics[0].levels // The second pattern, if any, shares them.
	for i, l := range levels {
		switch {
		case l.text == "$client-username" && !strings.ContainsAny(username, "/(>+#"):
			levels[i].text = username
		case strings.Contains(l.text, "$client-"):
			return []pattern{{levels[:i], true}}, false
		case e.syntax == "smf" && strings.HasSuffix(l.text, "*"):
			levels[i] = level{strings.TrimSuffix(l.text, "*"), true}
		}
	}
	return topics, true
}
