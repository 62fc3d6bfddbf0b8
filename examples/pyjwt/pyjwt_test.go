package pyjwt_test

import (
	"bytes"
	_ "embed"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/agent/builtin"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/testenv"
)

//go:embed trustmesh.yaml
var meshFile string

type world struct {
	*testenv.Mesh
	python string
}

// start runs the example's own mesh file on free ports, with each old text replaced by a new one.
func start(t *testing.T, oldNew ...string) world {
	t.Helper()
	text := strings.NewReplacer(append(oldNew, ":4222", ":0", ":8080", ":0")...).Replace(meshFile)
	return world{testenv.Start(t, testenv.Config{MeshFile: text}), proctest.Python(t, "jwt", "cryptography")}
}

func (w world) run(t *testing.T, script, id string, args ...string) *proctest.Process {
	t.Helper()
	return proctest.Start(t, proctest.Command{
		Path: w.python, Args: append([]string{"-B", script, "--broker", w.BrokerURL, "--id", id}, args...),
		Env: []string{"TRUSTMESH_BROKER_PASSWORD=" + w.Password(t, id), "PYTHONUTF8=1"},
	})
}

func TestOurAgentsAcceptPyJWTsTokens(t *testing.T) {
	t.Parallel()
	w := start(t)
	for name, c := range map[string]struct{ args, chain []string }{
		"base":             {},
		"bound":            {args: []string{"--bound"}},
		"base, delegated":  {args: []string{"--agent", "planner"}},
		"bound, delegated": {args: []string{"--agent", "planner", "--bound"}, chain: []string{"planner"}},
	} {
		t.Run(name, func(t *testing.T) {
			answer := w.run(t, "sign.py", "pygate", append(c.args, "--user", "zoë@example.com", "who am I?")...).Output()
			var who builtin.Identity
			if err := strictjson.Unmarshal([]byte(answer), &who); err != nil {
				t.Fatal(err)
			}
			if who.Subject != "zoë@example.com" || who.Issuer != "pygate" || who.Unverified || !slices.Equal(who.Chain, c.chain) {
				t.Errorf("whoami verified %+v", who)
			}
		})
	}
	const text = "\"naïve\" 日本語 🙂\r\nPUB a 1 \\"
	if answer := w.run(t, "sign.py", "pygate", "--bound", "--agent", "echo", text).Output(); answer != text+"\n" {
		t.Errorf("echo answered %q", answer)
	}
}

func TestPyJWTsTokensFaceTheSameChecksAsOurs(t *testing.T) {
	t.Parallel()
	w := start(t)
	for _, c := range []struct {
		id, reason string
		args       []string
	}{
		{"pygate", `"unbound"`, []string{"--agent", "echo"}},
		{"pygate", `"missing_scope"`, []string{"--scope", "agent:echo:delegate"}},
		{"pygate", `"missing_scope"`, []string{"--scope", "agent:echo:delegate", "--bound"}},
		{"pyagent", "Permissions Violation", nil},
	} {
		p := w.run(t, "sign.py", c.id, append(c.args, "hello")...)
		if p.Wait() != 1 || p.Stdout() != "" || !strings.Contains(p.Stderr(), c.reason) {
			t.Errorf("as %s with %v: want exit 1 and %s", c.id, c.args, c.reason)
		}
	}
}

func TestPyJWTVerifiesOurTokensFromOurCard(t *testing.T) {
	t.Parallel()
	for form, setting := range map[string]string{"bound": "true", "base": "false"} {
		t.Run(form, func(t *testing.T) {
			t.Parallel()
			w := start(t, "id: web,", "id: web, binding: "+setting+",")
			w.run(t, "verify.py", "pyagent").Line("trusting web")
			task, err := w.Send(t.Context(), "pyagent", "hello")
			if err != nil {
				t.Fatal(err)
			}
			if want := "Hello, admin. PyJWT verified a " + form + " token from web."; task.Text() != want {
				t.Errorf("the answer is %q, want %q", task.Text(), want)
			}
		})
	}
}

// The test above would prove little if verify.py took anything.
func TestPyJWTRefusesOurRequestsOnceAltered(t *testing.T) {
	t.Parallel()
	w := start(t)
	topic := func(rest string) broker.Topic {
		return brokertest.Must(broker.ParseTopic(w.Namespace + "/a2a/v1/" + rest))
	}
	requests := brokertest.Listen(t, w.Dial(t, "pyagent"), topic("agent/request/pyagent").Filter())
	w.run(t, "verify.py", "pyagent").Line("trusting web")
	if _, err := w.Send(t.Context(), "pyagent", "pay 10"); err != nil {
		t.Fatal(err)
	}
	sent := brokertest.Next(t, requests)
	token := sent.Properties.Get("userIdentityJWT")

	conn, replyTo := w.Dial(t, "pygate"), topic("gateway/response/pygate/t1")
	replies := brokertest.Listen(t, conn, replyTo.Filter())
	redirected := sent.Properties.With("replyTo", replyTo.String())
	for reason, properties := range map[string]broker.Properties{
		"Signature verification failed": redirected.With("userIdentityJWT", token[:len(token)-20]+strings.Repeat("A", 20)),
		"for another task":              redirected.With("taskId", "t1"),
		"for another message":           redirected,
	} {
		if err := conn.Publish(t.Context(), broker.Message{Topic: sent.Topic, Properties: properties, Body: sent.Body}); err != nil {
			t.Fatal(err)
		}
		if reply := brokertest.Next(t, replies).Body; !bytes.Contains(reply, []byte(reason)) {
			t.Errorf("the reply is %s, want %q", reply, reason)
		}
	}
}
