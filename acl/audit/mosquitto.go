package audit

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// The options of Mosquitto 2.0, but for user and topic, which an ACL file has too.
var mosquittoOptions = newSchema(`acl_file address addresses allow_anonymous allow_duplicate_messages allow_zero_length_clientid
	auth_plugin plugin global_plugin auth_plugin_deny_special_chars auto_id_prefix autosave_interval autosave_on_changes
	bind_address bind_interface cafile capath certfile check_retain_source ciphers ciphers_tls1.3 clientid clientid_prefixes
	cleansession connection connection_messages crlfile dhparamfile http_dir idle_timeout include_dir keepalive_interval
	keyfile listener local_cleansession local_clientid local_password local_username log_dest log_facility log_timestamp
	log_timestamp_format log_type max_connections max_inflight_bytes max_inflight_messages max_keepalive max_packet_size
	max_qos maximum_qos max_queued_bytes max_queued_messages max_topic_alias memory_limit message_size_limit mount_point
	notification_topic notifications notifications_local_only password password_file per_listener_settings persistence
	persistence_file persistence_location persistent_client_expiration pid_file port protocol psk_file psk_hint
	queue_qos0_messages remote_clientid remote_password remote_username require_certificate restart_timeout
	retain_available retained_persistence retry_interval round_robin set_tcp_nodelay socket_domain start_type
	store_clean_interval sys_interval threshold tls_engine tls_engine_kpass_sha1 tls_keyform tls_version try_private
	upgrade_outgoing_qos use_identity_as_username use_subject_as_username use_username_as_clientid username
	websockets_headers_size websockets_log_level`)

// Before the first listener line of a file, each of these opens the default
// listener too, on port 1883 of every address, unless it has the value given.
var opensDefaultListener = map[string]string{
	"allow_zero_length_clientid": "true", "max_connections": "-1", "max_qos": "2", "maximum_qos": "2", "protocol": "mqtt",
	"require_certificate": "false", "tls_keyform": "pem", "use_identity_as_username": "false",
	"use_subject_as_username": "false", "use_username_as_clientid": "false",
	"bind_interface": "", "cafile": "", "capath": "", "certfile": "", "ciphers": "", "ciphers_tls1.3": "", "crlfile": "",
	"dhparamfile": "", "keyfile": "", "mount_point": "", "psk_hint": "", "socket_domain": "", "tls_engine": "",
	"tls_engine_kpass_sha1": "",
}

// directive is a line of either kind of Mosquitto file.
type directive struct {
	at           place
	name, values string
}

func (d directive) isOption() bool {
	return mosquittoOptions[d.name] != "" || strings.HasPrefix(d.name, "bridge_") ||
		strings.HasPrefix(d.name, "plugin_opt_") || strings.HasPrefix(d.name, "auth_opt_")
}

func (d directive) isTrue() bool { return d.values == "true" || d.values == "1" }

// readDirectives follows Mosquitto: only a space parts words, and only a '#' in
// the first column starts a comment.
func readDirectives(path string) ([]directive, error) {
	text, err := readFile(path)
	var found []directive
	number := 0
	for line := range strings.Lines(text) {
		number++
		if line = trimBlanksRight(line); line != "" && line[0] != '#' {
			name, values := cutWord(line)
			found = append(found, directive{place{path, number}, name, values})
		}
	}
	return found, err
}

const blanks = " \t\r\n\v\f"

func trimBlanksRight(s string) string { return strings.TrimRight(s, blanks) }

func cutWord(s string) (word, rest string) {
	word, rest, _ = strings.Cut(strings.TrimLeft(s, " "), " ")
	return word, strings.Trim(rest, blanks)
}

// ReadMosquitto reads a mosquitto.conf and the files that it names, or an ACL
// file alone. An ACL file cannot show who may log in: each user is then taken
// to need a password, and no others than its own and the mesh's to exist.
func ReadMosquitto(path string) (*Config, error) {
	lines, err := readDirectives(path)
	if err != nil {
		return nil, err
	}
	r := &mosquittoReader{dir: filepath.Dir(path), listeners: []options{{}}, global: options{}}
	if slices.ContainsFunc(lines, directive.isOption) {
		if err = r.read(lines, true); err == nil {
			err = r.addListeners(path)
		}
	} else {
		err = r.aclAlone(lines)
	}
	if err != nil {
		return nil, err
	}
	return &r.Config, nil
}

type options map[string]directive

type mosquittoReader struct {
	Config
	dir string
	// The first is the default listener, which takes what precedes a listener line.
	listeners []options
	global    options
}

func (r *mosquittoReader) doubt(d directive, text, fix string) {
	r.doubts = append(r.doubts, doubt{cause: cause{d.at, d.name + ": " + text, fix}})
}

func (r *mosquittoReader) aclAlone(lines []directive) error {
	list, err := parseMosquittoACL(lines, false)
	if err != nil {
		return err
	}
	r.doubts = list.doubts
	for _, name := range slices.Sorted(maps.Keys(list.users)) {
		r.logins = append(r.logins, list.login(name))
	}
	r.unnamed = append(r.unnamed, list.login)
	return nil
}

// locate stands in for the broker's working folder, which the file does not give.
func (r *mosquittoReader) locate(path string) string {
	beside := filepath.Join(r.dir, path)
	if _, err := os.Stat(beside); err == nil && !filepath.IsAbs(path) {
		return beside
	}
	return path
}

func (r *mosquittoReader) read(lines []directive, top bool) error {
	listener := r.listeners[0]
	for _, d := range lines {
		if !d.isOption() && d.name != "user" && d.name != "topic" {
			return d.at.errorf("Mosquitto 2.0 knows no such option: correct or remove it")
		}
		switch d.name {
		case "allow_anonymous", "per_listener_settings", "require_certificate", "use_identity_as_username", "use_subject_as_username", "use_username_as_clientid":
			if d.values, _ = cutWord(d.values); !d.isTrue() && d.values != "false" && d.values != "0" {
				return d.at.errorf("%s must be true or false", d.name)
			}
		case "acl_file", "password_file":
			if d.values == "" {
				return d.at.errorf("%s needs a path", d.name)
			}
		case "listener":
			listener = options{}
			r.listeners = append(r.listeners, listener)
		case "port", "bind_address": // They are the default listener's wherever they stand.
			r.listeners[0][d.name] = d
			continue
		case "include_dir":
			if top { // Mosquitto ignores it in an included file.
				if err := r.include(d); err != nil {
					return err
				}
			}
		case "plugin", "auth_plugin", "global_plugin":
			r.doubt(d, "a plugin can admit logins and allow topics", "use password_file and acl_file alone, or audit the plugin and run `trustmesh acl probe`")
		case "connection":
			r.doubt(d, "a bridge passes no ACL, and the other broker's logins are not in this file", "serve the mesh from a broker without bridges")
		case "mount_point":
			r.doubt(d, "this listener's topics are moved under a prefix", "remove it")
		case "psk_file":
			r.doubt(d, "logins by pre-shared key are not analysed", "use passwords or certificates")
		}
		listener[d.name], r.global[d.name] = d, d
	}
	return nil
}

func (r *mosquittoReader) include(d directive) error {
	dir := r.locate(d.values)
	entries, err := os.ReadDir(dir)
	if err != nil {
		return d.at.errorf("include_dir: %v", err)
	}
	slices.SortStableFunc(entries, func(a, b os.DirEntry) int { return cmp.Compare(strings.ToLower(a.Name()), strings.ToLower(b.Name())) })
	for _, entry := range entries {
		if name := entry.Name(); name == ".conf" || !strings.HasSuffix(name, ".conf") {
			continue
		}
		lines, err := readDirectives(filepath.Join(dir, entry.Name()))
		if err != nil {
			return err
		}
		if err := r.read(lines, false); err != nil {
			return err
		}
	}
	return nil
}

func (r *mosquittoReader) addListeners(path string) error {
	apart := r.global["per_listener_settings"].isTrue()
	first := r.listeners[0]
	address := cmp.Or(first["port"], first["bind_address"])
	opener := cmp.Or(address, first.opener(apart))
	first["listener"] = directive{at: cmp.Or(opener.at, place{file: path})}
	listeners := r.listeners
	switch {
	case len(listeners) > 1 && opener.name == "":
		listeners = listeners[1:]
	case first["allow_anonymous"].name != "":
	case len(listeners) == 1 && address.name == "":
		local := directive{place{file: path}, "without a listener, allow_anonymous defaults to", "true"}
		first["allow_anonymous"], r.global["allow_anonymous"] = local, local
	case apart: // Mosquitto sets the default of false before it adds this listener.
		first["allow_anonymous"] = directive{opener.at, opener.name + " opens the default listener, where with per_listener_settings allow_anonymous defaults to", "true"}
	}
	for _, listener := range listeners {
		security := r.global
		if apart {
			security = listener
		}
		if err := r.addListener(listener, security); err != nil {
			return err
		}
	}
	return nil
}

// opener returns an option of the default listener that makes Mosquitto open it, if there is one.
func (o options) opener(apart bool) directive {
	for _, name := range slices.Sorted(maps.Keys(o)) {
		if harmless, opens := opensDefaultListener[name]; opens && o[name].values != harmless || apart && name == "password_file" {
			return o[name]
		}
	}
	return directive{}
}

func (r *mosquittoReader) addListener(listener, security options) error {
	list, err := r.aclOf(listener["listener"].at, security["acl_file"], listener["use_username_as_clientid"].isTrue())
	if err != nil {
		return err
	}
	r.doubts = append(r.doubts, list.doubts...)
	guests, passwords := security["allow_anonymous"], security["password_file"]
	named := slices.DeleteFunc(slices.Sorted(maps.Keys(list.users)), func(name string) bool { return name == anonymous })
	admit := func(login func(string) login) {
		for _, name := range append(named, otherUser) {
			r.logins = append(r.logins, login(name))
		}
		r.unnamed = append(r.unnamed, login)
	}
	byCertificate := listener["use_identity_as_username"].isTrue() || listener["use_subject_as_username"].isTrue()
	hasTLS := listener["certfile"].name != "" && listener["keyfile"].name != "" // Without it Mosquitto asks for no certificate.
	switch {
	case byCertificate && hasTLS && listener["require_certificate"].isTrue():
		admit(list.login)
		return nil
	case passwords.name != "":
		if err := r.addPasswordUsers(passwords, list); err != nil {
			r.doubt(passwords, "it cannot be read, so who can log in is not known", "run the audit where the file is, or audit the ACL file alone")
			admit(list.login)
		}
	case guests.isTrue():
		admit(func(name string) login {
			l := list.login(name)
			l.unguarded = cause{guests.at, guests.name + " true with no password_file lets anyone in under any name", "set password_file and allow_anonymous false"}
			return l
		})
	}
	if guests.isTrue() {
		l := list.login(anonymous)
		l.unguarded = cause{guests.at, guests.name + " true", "set allow_anonymous false"}
		r.logins = append(r.logins, l)
	}
	return nil
}

func (r *mosquittoReader) aclOf(listener place, file directive, idIsUsername bool) (*mosquittoACL, error) {
	if file.name == "" {
		all := rule{pattern: everything, cause: cause{listener, "there is no acl_file for this listener, so every client may do anything", "set acl_file"}}
		return &mosquittoACL{unlimited: []rule{all}}, nil
	}
	lines, err := readDirectives(r.locate(file.values))
	if err != nil {
		return nil, file.at.errorf("acl_file: %v", err)
	}
	return parseMosquittoACL(lines, idIsUsername)
}

func (r *mosquittoReader) addPasswordUsers(file directive, list *mosquittoACL) error {
	text, err := readFile(r.locate(file.values))
	for line := range strings.Lines(text) {
		if name, hash, ok := strings.Cut(strings.TrimLeft(line, ":"), ":"); ok && line[0] != '#' {
			l := list.login(strings.Trim(name, blanks))
			l.password = strings.Trim(hash, blanks)
			r.logins = append(r.logins, l)
		}
	}
	return err
}
