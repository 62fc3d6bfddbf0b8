package yamlconf_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
)

type block struct {
	Host string `yaml:"host"`
	Port int    `yaml:"port"`
}

type config struct {
	Name   string            `yaml:"name"`
	On     bool              `yaml:"on"`
	List   []string          `yaml:"list"`
	Env    map[string]string `yaml:"env"`
	Server block             `yaml:"server"`
	Others []block           `yaml:"others"`
	Hidden string
}

func decode(text string) (c config, err error) {
	root, err := yamlconf.Parse("my.yaml", text)
	if err == nil {
		err = yamlconf.Decode(root, &c)
	}
	return c, err
}

func TestValuesAreReadAsWritten(t *testing.T) {
	t.Setenv("HOST", "db")
	t.Setenv("PORT", " 5432\n")
	t.Setenv("EMPTY", "")
	t.Setenv("SLY", "x\non: true\nlist: [${HOST}]")
	for text, want := range map[string]config{
		"":                                       {},
		"# only a comment\n---\n":                {},
		"name: ~\non:\nserver: null":             {},
		"list: []":                               {List: []string{}},
		"on: TRUE\nname: 'null'":                 {On: true, Name: "null"},
		"server: {port: 010}":                    {Server: block{Port: 10}},
		"name: |\n  a\n  b\n":                    {Name: "a\nb\n"},
		"%YAML 1.2\n---\nname: a":                {Name: "a"},
		"---\n---\nname: a\n...\n":               {Name: "a"},
		"list: [007, 1.10, no, 1e3, 2024-01-02]": {List: []string{"007", "1.10", "no", "1e3", "2024-01-02"}},

		"{list: [agent:x:delegate, tool:*:read, http://a:1/b], name: 127.0.0.1:80}": {
			List: []string{"agent:x:delegate", "tool:*:read", "http://a:1/b"}, Name: "127.0.0.1:80",
		},
		"server: &s {host: a, port: 1}\nothers: [*s, {port: 2, <<: *s}, {<<: [{host: b}, *s]}]": {
			Server: block{"a", 1}, Others: []block{{"a", 1}, {"a", 2}, {"b", 1}},
		},

		"server:\n  host: ${HOST}.${HOST}\n  port: ${PORT}":          {Server: block{"db.db", 5432}},
		`list: ["${EMPTY}", "${EMPTY:-a}", "${NONE:-b:c}", $HOST]`:   {List: []string{"", "a", "b:c", "$HOST"}},
		`list: ["$${HOST}", "${HOST:-x}", "${NONE:-}", "pa$$word$"]`: {List: []string{"${HOST}", "db", "", "pa$$word$"}},
		"name: ${SLY}":             {Name: "x\non: true\nlist: [${HOST}]"},
		"env:\n  ${HOST}: ${HOST}": {Env: map[string]string{"${HOST}": "db"}},
	} {
		if got, err := decode(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, %v; want %+v", text, got, err, want)
		}
	}
}

func TestWhatIsLeftOutKeepsItsDefault(t *testing.T) {
	root, err := yamlconf.Parse("my.yaml", "server: {port: 2}\nname:")
	c := config{Name: "kept", Server: block{"kept", 1}}
	if err = errors.Join(err, yamlconf.Decode(root, &c)); err != nil || c.Name != "kept" || c.Server != (block{"kept", 2}) {
		t.Errorf("got %+v, %v", c, err)
	}
}

func aliasBomb() string {
	text := "a0: &a0 [x, x]"
	for i := range 40 {
		text += fmt.Sprintf("\na%d: &a%[1]d [*a%d, *a%[2]d]", i+1, i)
	}
	return text
}

func TestErrorsNameTheLineAndTheFixButNoValue(t *testing.T) {
	t.Setenv("DB_PASSWORD", "hunter2")
	for _, c := range []struct {
		text string
		line int
		want string
	}{
		{"nmae: hunter2", 2, `unknown key "nmae": the nearest valid one is "name"`},
		{"server:\n  Host: a", 3, `the nearest valid one is "host"`},
		{"port: 1", 2, `it belongs under "server"`},
		{"Hidden: a", 2, "unknown key"},
		{"name: a\non: true\n'name': hunter2", 4, `"name" is repeated: it is already on line 2`},
		{"env: {a: 1,\n  a: hunter2}", 3, "already on line 2"},
		{"name: a\n---\n---\nname: b", 5, "second document"},

		{"on: yes", 2, "on must be true or false"},
		{"on: ${DB_PASSWORD}", 2, "true or false"},
		{"server:\n  port: hunter2", 3, "port must be a whole number"},
		{"server: {port: -1}", 2, "from 0 to"},
		{"server: {port: 2147483648}", 2, "from 0 to"},
		{"server: {port: 5s}", 2, "no unit"},
		{"server: hunter2", 2, "server must hold keys and values"},
		{"list: hunter2", 2, "must be a list, as in [a, b]"},
		{"name: [hunter2]", 2, "must be a single value"},
		{"list:\n  - a\n  -\n", 4, "empty item"},

		{"name: ${DB_PASWORD}", 2, "DB_PASWORD is not set (DB_PASSWORD is): export it"},
		{"name: hunter2${", 2, "a plain ${ as $${"},
		{"name: ${A:-${B}}", 2, "write a variable as"},
		{"env: {a: ${DB_PASSWORD}}", 2, "with ${VAR} in quotes"},

		{"server:\n\thost: a", 3, "spaces, not tabs"},
		{"name:\u00a0hunter2\non: true", 2, "no-break"},
		{"name:hunter2\n\n# why\non: true", 2, "space after the colon"},
		{"on: true\nname:hunter2\nlist: []", 3, "space after the colon"},
		{"env: {KEY:hunter2}", 2, `space after the colon of "KEY"`},
		{"```yaml\nname: a\n```", 2, "Markdown fence"},
		{"list: [*]", 2, `in quotes: "*"`},
		{`name: "C:\hunter2"`, 2, "backslash twice"},
		{"name: \"hunter2\non: true\n", 2, "quoted scalar"},
		{"list: [a\non: true\nname: b", 2, "expected ',' or ']'"},
		{"server:\n   host: a\n  port: 1", 4, "check the indentation"},
		{"on: true\nname: a\x1b", 3, "control character"},
		{"name: |hunter2", 2, "in quotes"},
		{"name: *hunter2", 2, "starts with * in quotes"},
		{"name: !hunter2", 2, "starts with ! in quotes"},
		{"name: {{ hunter2 }}", 2, "starts with { or [ in quotes"},
		{"server: {<<: hunter2}", 2, "<< takes a mapping"},

		{"list: &a [*a]", 2, "inside its own anchor"},
		{aliasBomb(), 2, "more than 2000000 values"},
		{"list: " + strings.Repeat("[", 33) + strings.Repeat("]", 33), 2, "deeper than 32"},
		{"list: " + strings.Repeat("[", 20_000), 2, "deeper than 32"},
		{strings.Repeat("- ", 20_000), 2, "deeper than 32"},
	} {
		_, err := decode("# The first line.\n" + c.text)
		if message := fmt.Sprint(err); !strings.HasPrefix(message, fmt.Sprintf("my.yaml:%d: ", c.line)) || !strings.Contains(message, c.want) || strings.Contains(message, "hunter2") {
			t.Errorf("%.60q gives %v, want line %d and %q", c.text, err, c.line, c.want)
		}
	}
}

func TestAHugeFileIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "huge.yaml")
	if err := os.WriteFile(path, []byte(strings.Repeat("#", 8<<20+1)), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := yamlconf.Read(path); !strings.Contains(fmt.Sprint(err), "huge.yaml is larger than the limit") {
		t.Errorf("the error is %v", err)
	}
}

func TestAVariableArrivesUnchangedAndAddsNoStructure(t *testing.T) {
	t.Setenv("VALUE", "")
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.StringOf(rapid.RuneFrom([]rune("a1 \n\t:#,-[]{}$*&!|>'\"\\é"))).Draw(t, "value")
		if err := os.Setenv("VALUE", value); err != nil { //nolint:usetesting // The Setenv above restores it.
			t.Fatal(err)
		}
		got, err := decode("name: ${VALUE}\nlist: ['${VALUE}']")
		if err != nil || !reflect.DeepEqual(got, config{Name: value, List: []string{value}}) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func TestJSONIsYAML(t *testing.T) {
	const text = "\"quoted\" é 🙂 <a> \\ / \t\n"
	document, err := strictjson.Marshal(map[string][]string{"list": {text}})
	got, decodeErr := decode(string(document))
	if err = errors.Join(err, decodeErr); err != nil || len(got.List) != 1 || got.List[0] != text {
		t.Errorf("got %q, %v", got.List, err)
	}
}

func FuzzEveryErrorHasAPlace(f *testing.F) {
	for _, seed := range []string{"name: a\nserver: &s {port: 1}\nothers:\n  - <<: *s\n", "? [a]\n: |\n  b\n---\n", `list: ["${A:-b}", 'c']`, "%YAML 1.2\n--- !a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, err := decode(text)
		if fault, placed := errors.AsType[*yamlconf.Error](err); err != nil && (!placed || fault.File != "my.yaml" || fault.Line < 1) {
			t.Errorf("the error is %v", err)
		}
	})
}
