package audit

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/internal/subject"
)

// An acknowledgement can ask for the next message, on a reply subject of its choice.
var jetStreamAck = parsePattern("$JS/ACK/>")

// The second of each pair is the same under a JetStream domain.
var (
	jetStreamAPI  = []pattern{parsePattern("$JS/API/>"), parsePattern("$JS/*/API/>"), jetStreamAck}
	jetStreamInfo = []pattern{parsePattern("$JS/API/INFO"), parsePattern("$JS/*/API/INFO")}
	streamSetup   = []pattern{
		parsePattern("$JS/API/STREAM/CREATE/*"), parsePattern("$JS/*/API/STREAM/CREATE/*"),
		parsePattern("$JS/API/STREAM/UPDATE/*"), parsePattern("$JS/*/API/STREAM/UPDATE/*"),
		parsePattern("$JS/API/STREAM/RESTORE/*"), parsePattern("$JS/*/API/STREAM/RESTORE/*"),
	}
)

func (r *natsReader) permissions(l *login, block node, origin string) {
	s := r.settings(block, "permissions", permissionsSchema)
	responses := s["allow_responses"]
	if _, ok := responses.value.(bool); !ok && responses.isSet() && !responses.isBlock() {
		r.fail(responses, "allow_responses must be true, false or a block")
	}
	responds := responses.value == true || responses.isBlock()
	l.publish = r.lists(s["publish"], block, origin, "publish", !responds)
	l.subscribe = withDeeperRules(r.lists(s["subscribe"], block, origin, "subscribe", true))

	// These ways pass every deny, so they go first.
	if way, ok := r.throughJetStream(l.publish, streamSetup, "a stream can capture any subject"); ok {
		l.subscribe = slices.Insert(l.subscribe, 0, way)
	}
	if way, ok := r.throughJetStream(l.publish, jetStreamAPI, "republish, a consumer or a direct get can deliver to any subject"); ok {
		l.publish = slices.Insert(l.publish, 0, way)
	}
	if responds {
		l.publish = slices.Insert(l.publish, 0, rule{pattern: everything, devious: true, cause: cause{
			responses.at, origin + "allow_responses lets it publish on any reply subject, even a denied one",
			"remove allow_responses: the mesh uses no reply subjects",
		}})
	}
}

// throughJetStream counts even if the file leaves JetStream off, as a flag turns it on.
func (r *natsReader) throughJetStream(publish []rule, api []pattern, effect string) (rule, bool) {
	for _, p := range api {
		if via, ok := reaches(publish, p, slices.Clip(jetStreamInfo)...); ok {
			if !r.jetStream {
				effect += " if the server is started with -js"
			}
			return rule{pattern: everything, devious: true, dormant: !r.jetStream, cause: cause{
				via.at, via.text + ", which reaches the JetStream API: " + effect,
				`deny publish on "$JS.>", or move this user to another account`,
			}}, true
		}
	}
	return rule{}, false
}

// lists reads the value of publish or subscribe. With blanket, an allow list
// that is absent or empty allows everything.
func (r *natsReader) lists(value, parent node, origin, action string, blanket bool) []rule {
	allow, deny := value, node{}
	if value.isBlock() {
		s := r.settings(value, action, listsSchema)
		allow, deny = s["allow"], s["deny"]
	}
	var rules []rule
	for _, item := range deny.items() {
		rules = append(rules, r.subjectRule(item, origin+action+" deny ", action))
		rules[len(rules)-1].deny = true
	}
	allowed := allow.items()
	for _, item := range allowed {
		rules = append(rules, r.subjectRule(item, origin+action+" allow ", action))
	}
	if len(allowed) > 0 || !blanket {
		return rules
	}
	why := cause{parent.at, origin + action + " has no allow list, so it allows all that is not denied", `add an allow list, or write deny: [">"]`}
	if allow.isSet() {
		why = cause{allow.at, origin + action + " allow [] is empty, which allows everything", `write deny: [">"]`}
	}
	return append(rules, rule{pattern: everything, cause: why})
}

func (r *natsReader) subjectRule(item node, label, action string) rule {
	text := r.text(item, "a subject")
	words := strings.Fields(text)
	valid := len(words) == 1 && words[0] == text || len(words) == 2 && action == "subscribe"
	for _, word := range words {
		dotted := "." + word + "."
		valid = valid && !strings.Contains(dotted, "..") && !strings.Contains("."+word, ".>.")
	}
	if !valid {
		r.fail(item, "this is not a subject: it has a space, an empty token, or a token after >")
		return rule{}
	}
	found := rule{pattern: parsePattern(subject.Swap(words[0])), cause: cause{at: item.at, text: label + strconv.Quote(text)}}
	if len(words) == 2 {
		found.group = subject.Swap(words[1])
	}
	return found
}

// withDeeperRules follows the server, which matches a subscription against the
// lists as if it were a plain subject. So "a.*" admits a subscription to "a.>",
// and only the deny list is checked again on delivery.
func withDeeperRules(rules []rule) []rule {
	denies := 0
	for denies < len(rules) && rules[denies].deny {
		denies++
	}
	all := make([]rule, 0, 2*len(rules))
	for _, r := range rules {
		all = append(all, r)
		deeper, ok := belowStar(r.pattern)
		if ok && !r.deny && !slices.ContainsFunc(rules[:denies], func(d rule) bool { return d.stops() && d.coversAt(r.pattern, len(r.levels)) }) {
			r.pattern = deeper
			r.text = fmt.Sprintf("%s, whose last * also admits a subscription that ends in >", r.text)
			all = append(all, r)
		}
	}
	return all
}

// belowStar matches what lies below a pattern that ends in "*".
func belowStar(p pattern) (pattern, bool) {
	return pattern{p.levels, true}, !p.open && len(p.levels) > 0 && p.levels[len(p.levels)-1] == anyLevel
}
