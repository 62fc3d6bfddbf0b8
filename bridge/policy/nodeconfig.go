package policy

import (
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/bridge/policy/internal/logic"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

// NodeConfig is a node's file. The zero value offers and restricts nothing.
type NodeConfig struct {
	Attenuation Attenuation
	Services    []ServiceConfig
}

// Attenuation is a node's own Datalog, which can only take away.
type Attenuation struct {
	statements []logic.Statement
	dates      []int64
}

// ServiceConfig is a service that a node offers. It has a command or a URL.
type ServiceConfig struct {
	Type        string            `yaml:"type"`
	Name        string            `yaml:"name"`
	Description string            `yaml:"description"`
	Command     []string          `yaml:"command"`
	Env         map[string]string `yaml:"env"`
	TargetURL   string            `yaml:"target_url"`
}

// Service returns the type and the name.
func (c ServiceConfig) Service() Service { return Service{c.Type, c.Name} }

// LoadNodeConfig reads a node's file. A missing file is an error.
func LoadNodeConfig(path string) (*NodeConfig, error) { return decodeNodeConfig(yamlconf.Read(path)) }

// ParseNodeConfig reads the text of a node's file; name stands for it in errors.
func ParseNodeConfig(name, text string) (*NodeConfig, error) {
	return decodeNodeConfig(yamlconf.Parse(name, text))
}

func decodeNodeConfig(root yamlconf.Node, err error) (*NodeConfig, error) {
	if err != nil {
		return nil, err
	}
	var file struct {
		Version     string `yaml:"version"`
		Attenuation struct {
			Rules    []yamlconf.Node `yaml:"rules"`
			Checks   []yamlconf.Node `yaml:"checks"`
			Policies []yamlconf.Node `yaml:"policies"`
		} `yaml:"attenuation"`
		Services []yamlconf.Node `yaml:"services"`
	}
	if err := decodeFile(root, &file); err != nil {
		return nil, err
	}
	rules, errRules := parseDatalog(file.Attenuation.Rules, func(logic.Statement) error { return nil })
	checks, errChecks := parseDatalog(file.Attenuation.Checks, only("an item of checks starts with `check if`", logic.Check))
	policies, errPolicies := parseDatalog(file.Attenuation.Policies, only("an item of policies starts with `allow if` or `deny if`", logic.Allow, logic.Deny))
	if err := errors.Join(errRules, errChecks, errPolicies); err != nil {
		return nil, err
	}
	statements := slices.Concat(rules, checks, policies)
	config := &NodeConfig{Attenuation: Attenuation{statements, logic.Dates(statements)}}
	lines := map[Service]int{}
	for _, item := range file.Services {
		var c ServiceConfig
		if err := decodeMapping(item, "a service", &c); err != nil {
			return nil, err
		}
		if err := c.Validate(); err != nil {
			return nil, item.Errorf("%w", err)
		}
		if line, twice := lines[c.Service()]; twice {
			return nil, item.Errorf("%s is already on line %d: rename or remove one", c.Service(), line)
		}
		lines[c.Service()] = item.Line()
		config.Services = append(config.Services, c)
	}
	return config, nil
}

func only(otherwise string, kinds ...logic.Kind) func(logic.Statement) error {
	return func(s logic.Statement) error {
		if !slices.Contains(kinds, s.Kind) {
			return errors.New(otherwise)
		}
		return nil
	}
}

// Validate applies the rules of the file. It never quotes a URL or a variable,
// which may hold a secret.
func (c ServiceConfig) Validate() error {
	switch {
	case c.Type != TypeMCP && c.Type != TypeInference:
		return errors.New("a service's type must be mcp or inference")
	case (len(c.Command) == 0) == (c.TargetURL == ""):
		return errors.New("a service needs either command or target_url")
	case c.Type == TypeInference && c.TargetURL == "":
		return errors.New("an inference service needs target_url, not command")
	case len(c.Command) > 0 && c.Command[0] == "":
		return errors.New("the command's first item must name a program")
	case len(c.Env) > 0 && c.TargetURL != "":
		return errors.New("env applies only to a command: remove it")
	}
	for name, value := range c.Env {
		if name == "" || strings.ContainsAny(name, "=\x00") || strings.Contains(value, "\x00") {
			return errors.New("env takes NAME: value, with no = in a name and no NUL in either")
		}
	}
	if u, err := url.Parse(c.TargetURL); c.TargetURL != "" && (err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https") {
		return errors.New("target_url must be an http:// or https:// URL with a host")
	}
	return c.Service().Validate()
}
