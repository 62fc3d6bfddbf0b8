package limits_test

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/limittest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/trustcard"
)

// capped is a command that the kernel gives at most so many MiB of data. Threads'
// stacks count, so their number is kept down.
func capped(t *testing.T, dir string, mebibytes int, args ...string) proctest.Command {
	return proctest.Command{
		Path: "sh", Dir: dir, Env: []string{"GOMAXPROCS=2"},
		Args: append([]string{"-c", fmt.Sprintf(`ulimit -d %d && exec "$@"`, mebibytes<<10), "sh", proctest.Trustmesh(t)}, args...),
	}
}

// outcome is a command's output, or what it said as it failed.
func outcome(t *testing.T, c proctest.Command) (string, error) {
	p := proctest.Run(t, c)
	if strings.Contains(p.Stderr(), "goroutine ") {
		t.Fatalf("the command crashed: %.300s", p.Stderr())
	} else if p.Wait() != 0 {
		return "", fmt.Errorf("%s%s", p.Stderr(), p.Stdout()[max(0, len(p.Stdout())-300):])
	}
	return p.Stdout(), nil
}

const usualMiB = 320

// ofSize writes a file of n bytes, of which the last are comments. Far past any
// limit, the rest is a hole that takes no room.
func ofSize(t *testing.T, dir, name, text string, n int) {
	const line, mostWritten = 4 << 10, 129 << 20
	f := must(os.OpenFile(write(t, dir, name, text), os.O_WRONLY|os.O_APPEND, 0))
	for left := n - len(text); left > 0 && n < mostWritten; left -= line {
		must(f.WriteString(("\n#" + someLetters)[:min(left, line)]))
	}
	check(t, errors.Join(f.Truncate(int64(n)), f.Close()))
}

const smallMesh = `version: 1
namespace: test/limits
broker: {url: "nats://127.0.0.1:1"}
components:
  - {type: gateway, id: web}
`

func TestConfigurationFiles(t *testing.T) {
	t.Parallel()
	compile := func(t *testing.T, mebibytes int, text string) error {
		dir := t.TempDir()
		write(t, dir, "trustmesh.yaml", text)
		return holds("user: \"web\"")(outcome(t, capped(t, dir, mebibytes, "acl", "compile", "--format", "nats")))
	}
	with := func(lines string) func(*testing.T, int) error {
		return func(t *testing.T, n int) error {
			return compile(t, usualMiB, smallMesh+strings.NewReplacer("#", strconv.Itoa(n), "…", letters(n)).Replace(lines))
		}
	}
	messageBytes := func(t *testing.T, n int) error {
		return compile(t, usualMiB, strings.Replace(smallMesh, `:1"`, `:1", max_message_bytes: `+strconv.Itoa(n), 1))
	}
	// No key takes such values, so an error about the key shows that the YAML was read.
	read := func(t *testing.T, value string) error {
		if err := compile(t, usualMiB, smallMesh+"other: "+value); !strings.Contains(err.Error(), `unknown key "other"`) {
			return err
		}
		return nil
	}
	const line = "trustmesh.yaml:"
	limittest.Run(t, nil,
		limit{What: "A mesh, role, policy or node file", Refusal: "larger than the limit of 8388608 bytes", Try: func(t *testing.T, n int) error {
			dir := t.TempDir()
			ofSize(t, dir, "trustmesh.yaml", smallMesh, n)
			ofSize(t, dir, "policies.yaml", policyFile, n)
			ofSize(t, dir, "node.yaml", "version: v1alpha1", n)
			ofSize(t, dir, "roles.yaml", "roles: {admin: {scopes: []}}", n)
			return agreed(t, succeeded(outcome(t, capped(t, dir, usualMiB, "acl", "compile", "--format", "nats"))),
				succeeded(outcome(t, capped(t, dir, usualMiB, "policy", "check", "--policy-file", "policies.yaml"))),
				succeeded(outcome(t, capped(t, dir, usualMiB, "policy", "check", "--node-config", "node.yaml"))),
				starts(t, layout{settings: fmt.Sprintf("authorization_service: {type: default_rbac, role_to_scope_definitions_path: %q}", dir+"/roles.yaml")}))
		}},
		limit{What: "YAML nesting", Refusal: line, Try: func(t *testing.T, n int) error { return read(t, nested(n)) }},
		limit{What: "YAML values, counting each alias in full", Slack: 2000, Refusal: line, Try: func(t *testing.T, n int) error {
			return read(t, "[&a ["+list(999, "1", ",")+"],"+list(n/1000-1, "*a", ",")+"]")
		}},
		limit{What: "Brackets in a Cedar policy", Refusal: "policies.cedar:1", Try: func(t *testing.T, n int) error {
			return starts(t, layout{settings: "authorization_service: {type: cedar, policy_path: policies.cedar}", files: map[string]string{
				"policies.cedar": "permit (principal, action, resource) when {" + strings.Repeat("(", n-1) + "true" + strings.Repeat(")", n-1) + "};",
			}})
		}},
		limit{What: "An id, an instance, a level of a namespace", Refusal: "64", Try: func(t *testing.T, n int) error {
			_, instance := trustcard.ParseInstance(letters(n))
			return agreed(t, with("  - {type: agent, id: …, builtin: echo}")(t, n), compile(t, usualMiB, strings.Replace(smallMesh, "test/limits", letters(n), 1)), instance)
		}},
		limit{What: "The highest `broker.max_message_bytes`", Refusal: line, Try: messageBytes},
		limit{What: "The lowest `broker.max_message_bytes`", Refusal: line, Try: messageBytes},
		limit{What: "The highest `max_output_bytes`", Refusal: line, Try: with("  - {type: agent, id: a, exec: [cat], max_output_bytes: #}")},
		limit{What: "The highest `card_publish_interval_seconds`", Refusal: line, Try: with("trust_manager: {card_publish_interval_seconds: #}")},
		limit{What: "The highest `iam.login_ttl_seconds`", Refusal: "24h", Try: func(t *testing.T, n int) error {
			return starts(t, layout{settings: fmt.Sprintf("trust_manager: {jwt_max_ttl_seconds: %d}\niam: {login_ttl_seconds: %[1]d}", n)})
		}},
		limit{What: "A broker password", Refusal: "72 bytes", Try: with("  - {type: agent, id: a, builtin: echo, broker: {password: …}}")},
		limit{What: "An upstream secret", Refusal: "16 characters", Try: with(`  - {type: agent, id: a, upstream: "http://127.0.0.1:1", upstream_secret: …}`)},
		limit{What: "An admin API key of your own", Refusal: "20", Try: func(t *testing.T, n int) error {
			return starts(t, layout{}, "TRUSTMESH_ADMIN_API_KEY="+letters(n))
		}},
	)
}

// starts returns what `trustmesh up` said, if it ended before it was ready.
func starts(t *testing.T, l layout, env ...string) error {
	c := capped(t, prepare(t, l).file.Dir(), 2*usualMiB, "up")
	c.Env = append(c.Env, env...)
	p := proctest.Start(t, c)
	defer p.Kill()
	brokertest.Until(t, "the mesh is ready or refused", func() bool { return p.Stdout() != "" || strings.Contains(p.Stderr(), "trustmesh: ") })
	if _, said, refused := strings.Cut(p.Stderr(), "trustmesh: "); refused {
		return errors.New(said)
	}
	return nil
}

func TestBrokersFiles(t *testing.T) {
	t.Parallel()
	// audit has edit change a compiled configuration, which must then pass.
	audit := func(t *testing.T, format, file string, mebibytes int, edit func(dir, text string)) error {
		dir := t.TempDir()
		write(t, dir, "trustmesh.yaml", smallMesh)
		edit(dir, must(outcome(t, capped(t, dir, usualMiB, "acl", "compile", "--format", format))))
		return succeeded(outcome(t, capped(t, dir, mebibytes, "acl", "audit", "--format", format, file)))
	}
	limittest.Run(t, nil,
		limit{What: "A broker's file that `acl audit` reads", Heavy: true, Default: "acl/audit/config.go maxFileBytes", Refusal: "larger than the limit of 134217728 bytes", Try: func(t *testing.T, n int) error {
			sized := func(dir, text string) { ofSize(t, dir, "file", text, n) }
			return agreed(t, audit(t, "nats", "file", 1200, sized), audit(t, "mosquitto", "file", 1200, sized))
		}},
		limit{What: "Files that a NATS configuration consists of", Refusal: "10000", Try: func(t *testing.T, n int) error {
			return audit(t, "nats", "nats.conf", usualMiB, func(dir, text string) {
				write(t, dir, "empty.conf", "")
				write(t, dir, "nats.conf", text+list(n-1, "include empty.conf\n", ""))
			})
		}},
	)
}
