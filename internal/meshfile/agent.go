package meshfile

import (
	"cmp"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

// The builtin agents.
const (
	Echo   = "echo"
	WhoAmI = "whoami"
	Relay  = "relay"
)

// AgentKeys are the keys that only an agent has.
type AgentKeys struct {
	Builtin         string   `yaml:"builtin"`
	Description     string   `yaml:"description"`
	Workspace       string   `yaml:"workspace"`
	Calls           []string `yaml:"calls"`
	RequireScopes   []string `yaml:"require_scopes"`
	RequireBinding  bool     `yaml:"require_binding"`
	UnsignedReplies bool     `yaml:"unsigned_replies"`

	Upstream        string            `yaml:"upstream"`
	UpstreamSecret  string            `yaml:"upstream_secret"`
	UpstreamHeaders map[string]string `yaml:"upstream_headers"`

	Exec           []string          `yaml:"exec"`
	Env            map[string]string `yaml:"env"`
	RunAs          string            `yaml:"run_as"`
	MaxOutputBytes int               `yaml:"max_output_bytes"`

	TurnTimeout Seconds `yaml:"timeout_seconds"`

	// UpstreamURL is Upstream, parsed.
	UpstreamURL *url.URL
}

const (
	minSecretBytes = 16
	// Half of a task's result, which also counts each chunk's overhead.
	maxOutputBytes = 32 << 20
)

// kindKeys are the keys that only some kinds of agent have.
var kindKeys = map[string][]string{
	"upstream_secret": {"upstream"}, "upstream_headers": {"upstream"},
	"env": {"exec"}, "run_as": {"exec"}, "max_output_bytes": {"exec"},
	"timeout_seconds": {"upstream", "exec"},
}

var (
	secretForm   = regexp.MustCompile(`^[!-~]*$`)
	headerName   = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)
	variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
)

// CheckUpstreamSecret refuses a secret that is weak, or that no header can carry.
func CheckUpstreamSecret(secret string) error {
	if len(secret) < minSecretBytes || !secretForm.MatchString(secret) {
		return fmt.Errorf("an upstream secret needs at least %d characters, all printable ASCII and none a space", minSecretBytes)
	}
	return nil
}

func (f *File) checkAgent(c *Component) error {
	builtins := []string{Echo, WhoAmI, Relay}
	kinds := slices.DeleteFunc([]bool{c.Builtin != "", c.node.Has("upstream"), c.node.Has("exec"), c.External}, func(is bool) bool { return !is })
	switch at := c.node.At("builtin"); {
	case len(kinds) != 1:
		return at.Errorf("agent %s needs exactly one of `builtin`, `upstream`, `exec` and `external: true`", c.ID)
	case c.Builtin != "" && !slices.Contains(builtins, c.Builtin):
		return at.Errorf("there is no builtin %.30q: the nearest is %q", c.Builtin, yamlconf.Nearest(c.Builtin, builtins))
	case c.Builtin == Relay && (len(c.Calls) == 0 || c.Calls[0] == acl.AllAgents):
		return at.Errorf("a relay delegates to the first of its calls: name an agent there, as in `calls: [billing]`")
	case slices.Contains(c.RequireScopes, ""):
		return c.node.At("require_scopes").Errorf("a scope is empty: write [] to demand none")
	}
	if _, err := trustcard.NewComponent(trustcard.Agent, cmp.Or(c.Workspace, c.ID)); err != nil {
		return c.node.At("workspace").Errorf("a workspace is named like a component: %w", err)
	}
	for _, key := range slices.Sorted(maps.Keys(kindKeys)) {
		if c.node.Has(key) && !slices.ContainsFunc(kindKeys[key], c.node.Has) {
			return c.node.At(key).Errorf("%s applies only to an agent with `%s`", key, strings.Join(kindKeys[key], "` or `"))
		}
	}
	return cmp.Or(checkPositive(c.node, "timeout_seconds", int(c.TurnTimeout)), checkUpstream(c), checkExec(c))
}

// checkUpstream quotes no value, since any may hold a secret.
func checkUpstream(c *Component) (err error) {
	if !c.node.Has("upstream") {
		return nil
	}
	c.UpstreamURL, err = url.Parse(c.Upstream)
	switch at, u := c.node.At("upstream"), c.UpstreamURL; {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return at.Errorf(`upstream must be an http or https URL, as in "http://127.0.0.1:9001"`)
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return at.Errorf("upstream takes no login, query or fragment: put a credential in upstream_headers")
	case strings.Contains(u.Path, "/.well-known/"):
		return at.Errorf("upstream is the URL that the card is under: leave out /.well-known/ and what follows")
	}
	if err := CheckUpstreamSecret(c.UpstreamSecret); err != nil && c.node.Has("upstream_secret") {
		return c.node.At("upstream_secret").Errorf("%w: remove the key to have one made", err)
	}
	for _, name := range slices.Sorted(maps.Keys(c.UpstreamHeaders)) {
		switch at := c.node.At("upstream_headers", name); {
		case !headerName.MatchString(name) || strings.ContainsFunc(c.UpstreamHeaders[name], unicode.IsControl):
			return at.Errorf("a header's name is letters, digits and hyphens, and its value is one line")
		case strings.HasPrefix(strings.ReplaceAll(strings.ToLower(name), "_", "-"), "x-trustmesh-"):
			return at.Errorf("trustmesh sets the X-Trustmesh- headers itself: choose another name")
		}
	}
	return nil
}

func checkExec(c *Component) error {
	switch at := c.node.At("exec"); {
	case !c.node.Has("exec"):
		return nil
	case len(c.Exec) == 0 || c.Exec[0] == "":
		return at.Errorf("exec needs a program and then its arguments, as in `exec: [python3, report.py]`")
	case c.node.Has("run_as") && c.RunAs == "":
		return c.node.At("run_as").Errorf("run_as is empty: name an OS user, or remove the key")
	case c.MaxOutputBytes > maxOutputBytes:
		return c.node.At("max_output_bytes").Errorf("max_output_bytes can be at most %d", maxOutputBytes)
	}
	for _, name := range slices.Sorted(maps.Keys(c.Env)) {
		switch at := c.node.At("env", name); {
		case !variableName.MatchString(name):
			return at.Errorf("%.60q is no name for a variable: use letters, digits and underscores", name)
		case strings.HasPrefix(strings.ToUpper(name), "TRUSTMESH_"):
			return at.Errorf("trustmesh sets a command's TRUSTMESH_ variables itself: choose another name")
		}
	}
	return checkPositive(c.node, "max_output_bytes", c.MaxOutputBytes)
}
