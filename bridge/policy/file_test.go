package policy

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

func failsWith(t *testing.T, input string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) || !strings.HasPrefix(err.Error(), "f.yaml:") {
		t.Errorf("%.100s\ngave %v, want a place and %q", input, err, want)
	}
}

func TestBadPolicyFiles(t *testing.T) {
	for text, want := range map[string]string{
		`roles: {r: {allowed_services: ["mcp://dev-*"]}}`:       "whole labels",
		`roles: {r: {allowed_services: ["mcp://*-prod"]}}`:      "whole labels",
		`roles: {r: {allowed_services: ["mcp://*.a.*"]}}`:       "whole labels",
		`roles: {r: {allowed_services: ["*://db"]}}`:            "whole labels",
		`roles: {r: {allowed_services: [db]}}`:                  "has no type",
		`roles: {r: {provided_services: ["mcp://10.0.0.0/8"]}}`: "DNS labels",
		`roles: {r: {allowed_targets: ["10.0.0.0/8"]}}`:         "IP ranges",
		`roles: {r: {allowed_targets: ["group:*"]}}`:            "targets are exact",
		`roles: {r: {allowed_targets: [group: x]}}`:             "put it in quotes",
		`roles: {r: {allowed_target: ["group:x"]}}`:             `"allowed_targets"`,
		`roles: {r: [a]}`: "a role must hold",
		`roles: {r: {custom_datalog: ['deny if true']}}`:             "cannot carry a policy",
		`roles: {r: {custom_datalog: ['user("root")']}}`:             "may state user",
		`roles: {r: {custom_datalog: ['target_unrestricted()']}}`:    "may state target_unrestricted",
		`roles: {r: {custom_datalog: ['keys([hex:aa])']}}`:           "a set may hold only",
		"roles: {analyst: }\nbindings: [{group: g, role: analyts}]":  `f.yaml:3: the role "analyts" is not defined: the nearest one is "analyst"`,
		"roles: {r: }\nbindings: [{role: r}]":                        "exactly one of",
		"roles: {r: }\nbindings: [{role: r, user: u, group: g}]":     "exactly one of",
		"roles: {r: }\nbindings: [{role: r, user: u, issuer: \"\"}]": "issuer is empty",
	} {
		_, err := Parse("f.yaml", header+text)
		failsWith(t, text, err, want)
	}
	for _, text := range []string{"roles: {}", "version: v2"} {
		_, err := Parse("f.yaml", text)
		failsWith(t, text, err, "version: v1alpha1")
	}
}

func TestBadDatalogIsRefusedWhenLoading(t *testing.T) {
	for datalog, want := range map[string]string{
		`deny if`:                     "in `deny if`",
		`deny if user("a"`:            "unexpected token",
		`deny if user('a')`:           "double quotes",
		`deny if user($u), $u != "a"`: "!(a == b)",
		`check if time($t), $t < 2030-13-45T00:00:00Z`:  "a real date",
		`check if time($t), $t < 2030-01-01T00:00:00`:   "with its zone",
		`check if time($t), $t > 1960-01-01T00:00:00Z`:  "1970",
		`check if time($t), $t < 2030-01-01`:            "cannot be evaluated",
		`deny if user($u), $u > 5`:                      "cannot be evaluated",
		`deny if label($l), $l.matches("(")`:            "missing closing )",
		`deny if [hex:aa] == [hex:aa]`:                  "a set may hold only",
		`deny if [[1]] == [[1]]`:                        "a set may hold only",
		`deny if service("db")`:                         `the form service("type", "name")`,
		`deny if user(17)`:                              "can never match",
		`deny if user($u), $v == "a"`:                   "no fact gives $v",
		`seen($x) <- user($u)`:                          "no fact gives $x",
		`seen($x)`:                                      "no fact gives $x",
		`deny if ()`:                                    "lacks an operand",
		`deny if user($u), $u.contains()`:               "lacks an operand",
		`// deny if true`:                               "no statement",
		`deny if ` + strings.Repeat("(", 1000):          "levels of brackets",
		`deny if ` + strings.Repeat("1 + ", 3000) + "1": "8192 bytes",
	} {
		_, err := ParseNodeConfig("f.yaml", nodeFile(datalog))
		failsWith(t, datalog, err, want)
	}
}

func TestBadNodeFiles(t *testing.T) {
	for text, want := range map[string]string{
		`atenuation: {}`: `"attenuation"`,
		`attenuation: {checks: ['deny if true']}`:                                            "starts with `check if`",
		`attenuation: {policies: ['a(1)']}`:                                                  "`allow if` or `deny if`",
		`services: [{type: ftp, name: a, command: [x]}]`:                                     "mcp or inference",
		`services: [{type: mcp, name: a}]`:                                                   "either command or target_url",
		`services: [{type: mcp, name: a, command: [x], target_url: "http://h"}]`:             "either command or target_url",
		`services: [{type: mcp, name: a, command: "x -y"}]`:                                  "must be a list",
		`services: [{type: mcp, name: a b, command: [x]}]`:                                   "DNS labels",
		`services: [{type: mcp, name: a, command: [x], env: {"A=B": c}}]`:                    "no = in a name",
		`services: [{type: inference, name: a, command: [x]}]`:                               "needs target_url",
		`services: [{type: mcp, name: a, target_url: "localhost:80"}]`:                       "http:// or https://",
		`services: [{type: mcp, name: a, command: [x]}, {type: mcp, name: a, command: [y]}]`: "already on line 2",
	} {
		_, err := ParseNodeConfig("f.yaml", header+text)
		failsWith(t, text, err, want)
	}
	if config, err := LoadNodeConfig("testdata/absent.yaml"); config != nil || err == nil {
		t.Error("a missing file gave a node without restrictions")
	}
}

func TestServicesOfOneNameAndTwoTypes(t *testing.T) {
	got := must(ParseNodeConfig("f.yaml", header+`services:
  - {type: mcp, name: a, description: d, command: [x, 1], env: {PORT: 80}}
  - {type: inference, name: a, target_url: "http://127.0.0.1:1/v1"}`)).Services
	want := []ServiceConfig{
		{Type: TypeMCP, Name: "a", Description: "d", Command: []string{"x", "1"}, Env: map[string]string{"PORT": "80"}},
		{Type: TypeInference, Name: "a", TargetURL: "http://127.0.0.1:1/v1"},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestWarnings(t *testing.T) {
	p := must(Parse("f.yaml", header+`roles:
  anywhere: {allowed_services: ["mpc://wiki"], custom_datalog: ['level(1)']}
  dev: {allowed_services: ["mcp://*"], allowed_targets: ["group:dev"]}
  same: {allowed_services: ["mcp://db"], allowed_targets: ["group:dev"]}
  prod: {allowed_services: ["mcp://db"], allowed_targets: ["group:prod"]}`))
	want := []string{
		`the role "anywhere" lists mpc://wiki, and nodes offer only the types mcp and inference`,
		"`deny if usr(\"a\")` reads usr, a fact that neither file states",
		"`deny if user(\"b\")` does not apply to callers that an earlier allow matches: put it first",
		`the roles "dev" and "prod" together reach mcp://* on group:prod, which neither does alone`,
	}
	if got := p.Warnings(attenuationOf(`deny if usr("a"); allow if level(1); deny if user("b"); deny if true`)); !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
}
