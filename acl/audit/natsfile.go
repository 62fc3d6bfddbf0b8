package audit

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats-server/v2/conf"
)

const maxIncludes = 10_000

// node is a value of a NATS file, and where it was written.
type node struct {
	value    any
	at       place
	variable bool // Something refers to it, so its name need not be a setting's.
}

func nodeOf(v any, parent place) node {
	token, ok := v.(interface {
		Value() any
		Line() int
		SourceFile() string
		IsUsedVariable() bool
	})
	if !ok {
		return node{value: v, at: parent}
	}
	inner := nodeOf(token.Value(), parent) // A value from the environment may be wrapped twice.
	return node{inner.value, place{cmp.Or(token.SourceFile(), parent.file), token.Line()}, token.IsUsedVariable()}
}

// entries yields a block's members in order of their names, and nothing for another value.
func (n node) entries(yield func(string, node) bool) {
	block, _ := n.value.(map[string]any)
	for _, key := range slices.Sorted(maps.Keys(block)) {
		if !yield(key, nodeOf(block[key], n.at)) {
			return
		}
	}
}

// items is a list's members, or a single value by itself.
func (n node) items() []node {
	list, ok := n.value.([]any)
	if !ok && n.value != nil {
		return []node{n}
	}
	items := make([]node, len(list))
	for i, v := range list {
		items[i] = nodeOf(v, n.at)
	}
	return items
}

func (n node) isSet() bool { return n.value != nil }

func (n node) isBlock() bool {
	_, ok := n.value.(map[string]any)
	return ok
}

// get returns the member with one of the names, in any case.
func (n node) get(names ...string) node {
	for key, member := range n.entries {
		if slices.Contains(names, strings.ToLower(key)) {
			return member
		}
	}
	return node{}
}

var (
	includeOrSkipped = regexp.MustCompile(`(?im)\binclude[ \t]+(?:"([^"\n]*)"|'([^'\n]*)'|([^\s;}]+))|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|(?:^|\s)(?:#|//).*`)
	failedInclude    = regexp.MustCompile(`^error parsing include file '(.*?)', `)
	failedLine       = regexp.MustCompile(`on line (\d+)|:(\d+):\d+\)$`)
)

func parseNATS(path string) (node, error) {
	budget := maxIncludes
	if err := checkIncludes(path, nil, &budget); err != nil {
		return node{}, err
	}
	top, err := conf.ParseFileWithChecks(path)
	if err == nil {
		return node{value: top, at: place{file: path}}, nil
	}
	// The parser's own words quote the file, which may be a password.
	at, text := place{file: path}, err.Error()
	for m := failedInclude.FindStringSubmatch(text); m != nil; m = failedInclude.FindStringSubmatch(text) {
		at.file, text = filepath.Join(filepath.Dir(at.file), m[1]), text[len(m[0]):]
	}
	if m := failedLine.FindStringSubmatch(text); m != nil {
		at.line, _ = strconv.Atoi(m[1] + m[2])
	}
	if strings.HasPrefix(text, "variable reference") {
		return node{}, at.errorf("a $variable on this line has no usable value: define it in the file or the environment, or quote the text")
	}
	return node{}, at.errorf("nats-server cannot parse this: look for a stray or missing quote, bracket or separator, or a number out of range")
}

// checkIncludes refuses what the parser would follow without end.
func checkIncludes(path string, parents []os.FileInfo, budget *int) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	*budget--
	switch at := (place{file: path}); {
	case !info.Mode().IsRegular():
		return at.errorf("this is not a regular file")
	case slices.ContainsFunc(parents, func(p os.FileInfo) bool { return os.SameFile(p, info) }):
		return at.errorf("this file includes itself: break the circle")
	case *budget < 0:
		return at.errorf("there are more than %d includes", maxIncludes)
	}
	text, err := readFile(path)
	if err != nil || !strings.Contains(strings.ToLower(text), "include") {
		return err
	}
	number := 0
	for line := range strings.Lines(text) {
		if number++; !strings.Contains(strings.ToLower(line), "include") {
			continue
		}
		for _, m := range includeOrSkipped.FindAllStringSubmatch(line, -1) {
			if name := m[1] + m[2] + m[3]; name != "" {
				if err := checkIncludes(filepath.Join(filepath.Dir(path), name), append(parents, info), budget); err != nil {
					return place{path, number}.errorf("include: %v", err)
				}
			}
		}
	}
	return nil
}

// schema maps each spelling of a block's settings to the first one.
type schema map[string]string

// newSchema takes settings apart by spaces, and spellings by "|".
func newSchema(settings string) schema {
	s := schema{}
	for setting := range strings.FieldsSeq(settings) {
		spellings := strings.Split(setting, "|")
		for _, spelling := range spellings {
			s[spelling] = spellings[0]
		}
	}
	return s
}

// The settings of nats-server 2.15.
var (
	serverSchema = newSchema(`accounts authorization mappings|maps cluster gateway leafnodes|leaf jetstream tls mqtt
		websocket|ws no_auth_user system_account|system operator|operators|roots|root|root_operators|root_operator
		trusted|trusted_keys resolver|account_resolver|accounts_resolver resolver_tls resolver_preload
		resolver_pinned_accounts default_sentinel listen client_advertise port server_name host net debug trace
		trace_verbose trace_headers logtime logtime_utc disable_sublist_cache no_sublist_cache http https http_port
		monitor_port https_port http_base_path store_dir storedir logfile log_file logfile_size_limit log_size_limit
		logfile_max_num log_max_num syslog remote_syslog pidfile pid_file ports_file_dir prof_port prof_block_rate
		max_control_line max_payload max_pending proxy_protocol max_connections max_conn max_traced_msg_len
		max_subscriptions max_subs max_sub_tokens max_subscription_tokens ping_interval ping_max ocsp allow_non_tls
		write_deadline write_timeout lame_duck_duration lame_duck_grace_period no_system_account no_system no_sys_acc
		no_header_support connect_error_reports reconnect_error_reports server_tags server_metadata feature_flags
		default_js_domain ocsp_cache no_fast_producer_stall max_closed_clients proxies`)
	authorizationSchema = newSchema(`user|username password|pass token timeout users proxy_required auth_callout|auth_hook
		default_permissions|default_permission|permissions`)
	accountSchema     = newSchema(`nkey imports exports jetstream users default_permissions mappings|maps limits msg_trace|trace_dest`)
	userSchema        = newSchema(`nkey user|username password|pass permissions|permission|authorization proxy_required allowed_connection_types|connection_types|clients`)
	permissionsSchema = newSchema(`publish|pub|import subscribe|sub|export allow_responses|publish_allow_responses`)
	listsSchema       = newSchema(`allow deny`)
)
