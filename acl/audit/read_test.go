package audit_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nkeys"

	"github.com/trustmesh/trustmesh/acl/audit"
)

func TestNATS(t *testing.T) {
	good := natsConfig(t)
	user := func(text string) string {
		return replace(t, good, "users: [", "users: [\n{user: ops, password: secret-ops, "+text+"}")
	}
	mute := `publish: {deny: ">"}`
	subscribes := func(list string) string {
		return replace(t, good, "subscribe: {allow: [", "subscribe: {allow: ["+list+",")
	}
	inAccount := func(extra, others string) string {
		return replace(t, good, "authorization {", "accounts {"+others+"\nMESH {"+extra+"\n") + "}\n"
	}
	const missing = "missing_right billing, missing_right iam, missing_right planner, missing_right web"
	for name, c := range map[string]struct{ config, want, words string }{
		"no permissions":      {user(""), all("ops"), "without permissions"},
		"default permissions": {replace(t, user(""), "users: [", "default_permissions: {"+mute+", subscribe: \">\"}\nusers: ["), "eavesdrop ops", "default_permissions"},
		"own topics only":     {user(`permissions: {publish: "ops.>", subscribe: "ops.>"}`), "", ""},
		"all but the mesh":    {user(`permissions: {publish: {deny: ["acme.>", "$JS.>"]}, subscribe: {deny: "acme.prod.>"}}`), "", ""},
		"JetStream is left":   {user(`permissions: {publish: {deny: "acme.>"}, subscribe: {deny: "acme.>"}}`), all("ops"), "-js"},
		"deny misses a level": {user(`permissions: {publish: {allow: "acme.>", deny: "*.a2a.v1.trust.>"}, subscribe: "x"}`), "forge_card ops, forge_revocation ops", webCard},
		"deny of known cards": {
			user(`permissions: {publish: {allow: "` + dotted + `trust.gateway.*", deny: ["` + cardSubject + `", "` + dotted + `trust.gateway.x"]}, subscribe: "x"}`),
			"forge_card ops", root + "trust/gateway/y",
		},
		"a last star":      {user(`permissions: {` + mute + `, subscribe: "acme.*"}`), "eavesdrop ops", "ends in >"},
		"a queue":          {subscribes(`"` + dotted + `agent.request.planner q"`), "eavesdrop billing", root + "agent/request/planner"},
		"its own queue":    {replace(t, good, `request.billing"`, `request.billing billing"`), "", ""},
		"another's queue":  {replace(t, good, `request.billing"`, `request.billing q"`), "missing_right billing", "agent/request/billing"},
		"IAM requests":     {subscribes(`"` + dotted + `service.request.>"`), "eavesdrop billing", "service/request/iam"},
		"a foreign topic":  {subscribes(`"_INBOX.>"`), "excess_right billing", "_INBOX/x"},
		"a denied need":    {replace(t, good, "subscribe: {", `subscribe: {deny: "`+dotted+`revocations.iam", `), "missing_right billing", root + "revocations/iam"},
		"no authorization": {"port: 4222", all("(anonymous)") + ", " + missing, "no users"},
		"no users":         {"authorization {users: []}", all("(anonymous)") + ", " + missing, "no users"},
		"a token":          {"authorization {token: secret-token}", all("(token)") + ", " + missing, "share"},
		"a single user":    {"authorization {user: all, password: secret-all}", all("all") + ", " + missing, "share"},
		"a system account": {"accounts {SYS {users: [{user: s, password: secret-s, permissions: {publish: x, subscribe: x}}]}}\nsystem_account: SYS", all("(anonymous)") + ", " + missing, "system account"},
		"no_auth_user":     {good + "no_auth_user: web", "forge_card web, eavesdrop web, excess_right web", "no_auth_user"},
		"on a websocket":   {good + "websocket {port: 1, no_auth_user: web}", "forge_card web, eavesdrop web, excess_right web", "no_auth_user"},
		"no password":      {replace(t, good, `password: "secret-web"`, ""), "forge_card web, eavesdrop web, excess_right web", "no password"},
		"one password":     {replace(t, good, "secret-billing", "secret-web"), "forge_card billing, forge_card web", "same password"},
		"a mapping in":     {good + `mappings {"in.*": "` + dotted + `trust.gateway.{{wildcard(1)}}"}`, "cannot_prove", "trust/gateway/x"},
		"a mapping out":    {good + `mappings {"` + dotted + `agent.>": [{destination: "copy.>", weight: "50%"}]}`, "cannot_prove", "mappings"},
		"a mapping apart":  {good + `mappings {"in.*": "out.$1"}`, "", ""},
		"leaf nodes":       {good + "leafnodes {port: 7422}", "cannot_prove", "leaf"},
		"a cluster":        {good + "cluster {port: 6222}", "cannot_prove", "cluster"},
		"auth callout":     {replace(t, good, "users: [", "auth_callout {issuer: A, auth_users: [iam]}\nusers: ["), "cannot_prove", "auth_callout"},
		"an operator":      {"operator: op.jwt", "cannot_prove, " + missing, "JWT"},
		"two spellings":    {replace(t, good, "publish: {", "pub: \">\"\npublish: {"), all("billing") + ", cannot_prove", "twice"},
		"another account":  {inAccount("", "OTHER {users: [{user: ops, password: secret-ops}]}"), "", ""},
		"a system user":    {inAccount("jetstream: enabled", `"$SYS" {users: [{user: ops, password: secret-ops}]}`), "cannot_prove ops", `streams in "MESH"`},
		"it has no API":    {inAccount("jetstream: enabled", `"$SYS" {users: [{user: ops, password: secret-ops, permissions: {publish: {deny: "$JS.>"}}}]}`), "", ""},
		"no streams there": {inAccount("", `"$SYS" {users: [{user: ops, password: secret-ops}]}`), "", ""},
		"a stream import":  {inAccount(`imports: [{stream: {account: OTHER, subject: "trust.>"}, prefix: "acme.prod.a2a.v1"}]`, ""), "cannot_prove", "trust/x"},
		"an import apart":  {inAccount(`imports: [{stream: {account: OTHER, subject: ">"}, prefix: "news"}]`, ""), "", ""},
		"a service import": {inAccount(`imports: [{service: {account: OTHER, subject: "echo"}}]`, ""), "cannot_prove", "imports"},
		"an export":        {inAccount(`exports: [{stream: "acme.>"}]`, ""), "cannot_prove", "exports"},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, findings(t, audit.ReadNATS, write(t, "nats.conf", c.config), mesh), c.want, c.words)
		})
	}
}

func TestNATSIncludesAndVariables(t *testing.T) {
	t.Setenv("AUDIT_TEST_SUBJECT", `"`+dotted+`revocations.*"`)
	config := replace(t, natsConfig(t), "users: [", "users: [\n{include 'more/ops.conf'} # include nats.conf")
	path := write(t, "nats.conf", strings.ReplaceAll(config, "\n", "\r\n"),
		"more/ops.conf", "// A comment\r\nWIDE = $AUDIT_TEST_SUBJECT\r\nUSER: ops\r\npass: secret-ops\r\nPermissions {pub: $WIDE, sub: x}\r\n")
	expect(t, findings(t, audit.ReadNATS, path, mesh), "forge_revocation ops", "ops.conf:5")
}

func TestNKeysNameLogins(t *testing.T) {
	key := must(must(nkeys.CreateUser()).PublicKey())
	config := must(audit.ReadNATS(write(t, "nats.conf", replace(t, natsConfig(t), "user: \"web\"\n      password: \"secret-web\"", "nkey: "+key))))
	expect(t, must(config.Audit(mesh, audit.Options{NKeys: map[string]string{"web": key}})), "", "")
	shared := must(config.Audit(mesh, audit.Options{NKeys: map[string]string{"web": key, "billing": key}}))
	if text := fmt.Sprint(shared); shared[0].Kind != audit.ForgeCard || !strings.Contains(text, "share this login") {
		t.Errorf("got %s", text)
	}
}

func TestMosquitto(t *testing.T) {
	good := compileMosquitto(mesh)
	const (
		secure    = "listener 1883\nacl_file acl\npassword_file passwords\n"
		certified = "allow_anonymous true\nacl_file acl\nlistener 8883\nrequire_certificate true\nuse_identity_as_username true\n"
		passwords = "# users\nweb:secret-1\niam:secret-2\nplanner:secret-3\nbilling:secret-4\n"
		everyone  = "forge_card billing, forge_card iam, forge_card planner, forge_card web"
	)
	for name, c := range map[string]struct{ conf, rules, want, words string }{
		"sound":                  {secure, good, "", ""},
		"CRLF":                   {strings.ReplaceAll(secure, "\n", "\r\n"), strings.ReplaceAll(good, "\n", "\r\n"), "", ""},
		"included":               {"include_dir conf.d\n", good, "", ""},
		"a pattern under a user": {"", good + "pattern write " + root + "trust/gateway/%u\n", "forge_card billing, forge_card iam, forge_card planner", "every user"},
		"a client id":            {"", good + "pattern write " + root + "trust/agent/%c\n", everyone, "client chooses"},
		"a pinned client id":     {secure + "use_username_as_clientid true\n", good + "pattern read " + root + "trust/agent/%c\n", "", ""},
		"an id within a level":   {"", good + "pattern deny acme/%c-x\n", "cannot_prove", "%c"},
		"a pattern denies late":  {"", good + "user ops\ntopic write " + webCard + "\npattern deny " + webCard + "\n", "forge_card ops", webCard},
		"a deny wins":            {"", good + "user ops\ntopic #\ntopic deny acme/#\n", "", ""},
		"a deny takes a need":    {"", good + "user iam\ntopic deny " + root + "revocations/iam\n", "missing_right iam", "topic deny"},
		"# takes its parent":     {"", good + "user ops\ntopic write " + webCard + "/#\n", "forge_card ops", webCard},
		"anonymous lines":        {"", "topic read #\n" + good, "eavesdrop (anonymous)", "acl:1"},
		"no guests":              {secure, "topic read #\n" + good, "", ""},
		"guests":                 {secure + "allow_anonymous true\n", "topic read #\n" + good, "eavesdrop (anonymous)", "allow_anonymous"},
		"a second listener":      {"per_listener_settings true\n" + secure + "listener 1884\nallow_anonymous true\n", good, "", "no acl_file"},
		"shared settings":        {secure + "listener 1884\n", good, "", ""},
		"no password file":       {"listener 1883\nacl_file acl\nallow_anonymous true\n", good, "", "any name"},
		"no listener":            {"acl_file acl\n", good, "", "defaults to"},
		"unreadable passwords":   {"listener 1883\nacl_file acl\npassword_file absent\n", good, "cannot_prove", "cannot be read"},
		"certificates":           {certified + "certfile c\nkeyfile k\n", good, "", ""},
		"certificates, no TLS":   {certified, good, "", "any name"},
		"a late port":            {"per_listener_settings true\nallow_anonymous true\n" + secure + "port 1884\n", good, "", "no acl_file"},
		"guests by default":      {"per_listener_settings true\nport 1883\nacl_file acl\npassword_file passwords\n", "topic read #\n" + good, "eavesdrop (anonymous)", "conf:2: port opens"},
		"a port, no guests":      {"port 1883\nacl_file acl\npassword_file passwords\n", "topic read #\n" + good, "", ""},
		"an open one, unasked":   {"per_listener_settings true\nmax_connections 9\n" + secure, good, "", "conf:2: max_connections opens"},
		"an unasked listener":    {"max_connections 9\n" + certified + "certfile c\nkeyfile k\n", good, "", "any name"},
		"no unasked listener":    {"max_connections -1\n" + certified + "certfile c\nkeyfile k\n", good, "", ""},
		"a plugin":               {secure + "plugin auth.so\nplugin_opt_key secret-key\n", good, "cannot_prove", "plugin"},
		"a bridge":               {secure + "connection up\naddress up.example.com\nremote_password secret-up\ntopic # both\n", good, "cannot_prove", "bridge"},
	} {
		t.Run(name, func(t *testing.T) {
			files := []string{"mosquitto.conf", c.conf, "acl", c.rules, "passwords", passwords, "conf.d/a.conf", secure, "conf.d/b.conf.old", "plugin x"}
			if c.conf == "" {
				files = files[2:]
			}
			found := findings(t, audit.ReadMosquitto, write(t, files...), mesh)
			if c.want == "" && c.words != "" { // Wide open, so there is too much to list.
				if len(found) == 0 {
					t.Fatal("no findings")
				}
				found = found[:1]
				c.want = "forge_card " + found[0].Login
			}
			expect(t, found, c.want, c.words)
		})
	}
}

func TestSEMP(t *testing.T) {
	good := compileSEMP(mesh)
	ops := func(profile string, more ...string) string {
		return `[` + strings.Join(append(more, good, `{"clientUsername":"ops","enabled":true,"aclProfileName":"p","password":"secret-ops"}`, profile), ",") + `]`
	}
	publishes := func(action, syntax, topic string) string {
		return ops(`{"aclProfileName":"p","publishTopicDefaultAction":"`+action+`"}`,
			`{"aclProfileName":"p","publishTopicException":"`+topic+`","publishTopicExceptionSyntax":"`+syntax+`"}`)
	}
	answer := func(path, more string) string {
		return `{"data":[],"meta":{"request":{"uri":"https://b/SEMP/v2/config/msgVpns/default/` + path + `"}` + more + `}}`
	}
	for name, c := range map[string]struct{ config, want, words string }{
		"a prefix":             {publishes("disallow", "smf", "ac*/prod/a2a/v1/tr*/g*/*"), "forge_card ops", webCard},
		"a star in MQTT":       {publishes("disallow", "mqtt", "acme/*/#"), "", ""},
		"inverted":             {publishes("allow", "smf", "acme/>"), "", ""},
		"inverted, one short":  {publishes("allow", "smf", root+"trust/>"), "forge_revocation ops", "DefaultAction"},
		"inverted by a prefix": {publishes("allow", "smf", root+"*/gateway/w*"), "forge_card ops, forge_revocation ops", "trust/gateway/x"},
		"its username":         {publishes("disallow", "smf", root+"trust/gateway/$client-username"), "forge_card ops", "gateway/ops"},
		"its client id":        {publishes("disallow", "mqtt", root+"trust/gateway/$client-id"), "cannot_prove ops", "variable"},
		"an absent profile":    {ops(`{}`), "cannot_prove ops", "not in the file"},
		"disabled":             {`[{"clientUsername":"default"},` + good + `]`, "", ""},
		"another VPN":          {`[{"msgVpnName":"other","clientUsername":"x","enabled":true},` + good + `]`, "", ""},
		"exceptions left out":  {ops(`{"data":[{"aclProfileName":"p"}]}`), "cannot_prove ops", "Exceptions"},
		"exceptions are empty": {ops(`{"data":[{"aclProfileName":"p"}]}`, answer("aclProfiles/p/publishTopicExceptions", ""), answer("aclProfiles/p/subscribeTopicExceptions", "")), "", ""},
		"a page left out":      {`[` + answer("clientUsernames", `,"paging":{"nextPageUri":"https://b/msgVpns/default/clientUsernames?cursor=2"}`) + `,` + good + `]`, "cannot_prove", "page"},
		"a VPN left unsaid":    {replace(t, publishes("disallow", "smf", webCard), `"default"`, `"agents"`), "forge_card ops", webCard},
		"a queue":              {`[{"queueName":"q"},` + good + `]`, "cannot_prove", "queueName"},
		"a manager":            {replace(t, good, `"subscriptionManagerEnabled": false`, `"subscriptionManagerEnabled": true`), "cannot_prove billing", "subscriptions"},
		"any share name":       {replace(t, good, `"subscribeShareNameDefaultAction": "disallow",`, ""), "missing_right billing, excess_right billing", "share name"},
		"no connecting":        {replace(t, good, `"clientConnectDefaultAction": "allow",`, ""), "missing_right billing", "connect"},
		"no sharing":           {replace(t, good, `"allowSharedSubscriptionsEnabled": true,`, ""), "missing_right billing, missing_right iam, missing_right planner", "allowShared"},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, findings(t, audit.ReadSEMP, write(t, "semp.json", c.config), mesh), c.want, c.words)
		})
	}
}

func TestFaultyFilesAreRefusedWithTheirLine(t *testing.T) {
	for _, c := range []struct {
		read       reader
		text, want string
	}{
		{audit.ReadNATS, "port: 1\nauthorization {\n users: [,]\n}", "main:3"},
		{audit.ReadNATS, "port: 1\nauthorization {password: $secret-x}", "main:2: a $variable"},
		{audit.ReadNATS, "\nauthorization {users: [{user: a, secret-x: 1}]}", "main:2"},
		{audit.ReadNATS, "authorization {users: [{user: a, permissions: {\npub: \"a..b\"}}]}", "main:2"},
		{audit.ReadNATS, "authorization {users: [{user: a},\n{user: a}]}", "main:2"},
		{audit.ReadNATS, "include other", "other:2"},
		{audit.ReadNATS, "\ninclude absent", "main:2"},
		{audit.ReadNATS, "\ninclude ./main", "includes itself"},
		{audit.ReadMosquitto, "user a\ntopic reed a", "main:2"},
		{audit.ReadMosquitto, "user a\n\ntopic read a/#/b", "main:3"},
		{audit.ReadMosquitto, "web:secret-x", "main:1"},
		{audit.ReadMosquitto, "listener 1\nallow_anonymous maybe", "main:2"},
		{audit.ReadMosquitto, "listener 1\nacl_fiel x", "main:2"},
		{audit.ReadMosquitto, "listener 1\nacl_file absent", "main:2"},
		{audit.ReadSEMP, "{\n\"password\": secret-x}", "main:2"},
		{audit.ReadSEMP, `{"clientUsername":"a","enabled":"yes"}`, "enabled"},
		{audit.ReadSEMP, `{"hello":1}`, "no SEMP"},
	} {
		_, err := c.read(write(t, "main", c.text, "other", "port: 1\nx: [,]"))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "secret-") {
			t.Errorf("%q: got %v, want %q", c.text, err, c.want)
		}
	}
}
