package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// keyIDs returns each component's keys, sorted, as `cards --json` gives them.
func (s *site) keyIDs() map[string][]string {
	s.t.Helper()
	var report struct {
		Cards []struct {
			ID   string `json:"component_id"`
			JWKS struct {
				Keys []struct {
					ID string `json:"kid"`
				} `json:"keys"`
			} `json:"jwks"`
		} `json:"cards"`
	}
	if err := strictjson.Unmarshal([]byte(s.start("cards", "--json").Output()), &report); err != nil {
		s.t.Fatal(err)
	}
	kids := map[string][]string{}
	for _, card := range report.Cards {
		for _, key := range card.JWKS.Keys {
			kids[card.ID] = append(kids[card.ID], key.ID)
		}
		slices.Sort(kids[card.ID])
	}
	return kids
}

func TestCardsListsEveryRunningReplica(t *testing.T) {
	s := newSite(t)
	s.add("{type: agent, id: absent, external: true}")
	up := s.serve("up")
	s.serve("run", "echo")
	s.add("{type: agent, id: down, builtin: echo}")
	for _, p := range []*proctest.Process{s.start("cards"), s.start("cards", "--as", "absent")} {
		p.AwaitLog(`sent no card: are they running?	{"ids": ["down"]}`)
		var listed []string
		for _, row := range regexp.MustCompile(`(?m)^(\w+) +(\w+) +\w+ +\w+s +[\w-]{43}$`).FindAllStringSubmatch(p.Output(), -1) {
			listed = append(listed, row[1]+"/"+row[2])
		}
		if slices.Sort(listed); strings.Join(listed, " ") != "agent/echo agent/echo agent/planner agent/whoami gateway/web iam/iam" {
			t.Errorf("it lists %v", listed)
		}
	}
	up.Kill()
	wantFailure(t, s.start("cards"), exitFailed, "is it running?")
}

type savedMessage struct {
	Topic      string            `json:"topic"`
	Properties map[string]string `json:"properties"`
	Body       string            `json:"body"`
}

// delegation returns a real request from planner to whoami, read on whoami's login.
func (s *site) delegation() savedMessage {
	s.t.Helper()
	file, c := s.component("whoami")
	conn := brokertest.Must(launch.Dial(s.t.Context(), file, c, nil))
	defer func() { _ = conn.Close() }()
	requests := brokertest.Listen(s.t, conn, file.Namespace.Requests(c.Name)[1])
	s.mustServe()
	m := brokertest.Next(s.t, requests)
	saved := savedMessage{m.Topic.String(), map[string]string{}, string(m.Body)}
	for _, p := range m.Properties {
		saved.Properties[p.Name] = p.Value
	}
	return saved
}

func TestTokenInspectExplainsRealMessages(t *testing.T) {
	s := newSite(t)
	up := s.serve("up")
	message := s.delegation()
	token := message.Properties["userIdentityJWT"]
	live, cards := s.command(proctest.Command{Args: []string{"token", "inspect"}, Stdin: "Bearer " + token + "\r\n"}), s.start("cards", "--json")
	if out := live.Output(); !strings.Contains(out, `"sub": "admin"`) || !strings.Contains(out, "needs the whole message") || strings.Contains(out, "failed") {
		t.Errorf("it printed %s", out)
	}
	s.write("cards.json", []byte(cards.Output()))
	stop(up)

	altered, diverted := message, message
	altered.Body, diverted.Topic = strings.Replace(message.Body, "who am I?", "pay 10000", 1), strings.Replace(message.Topic, "whoami", "echo", 1)
	encode := func(m savedMessage) string { return string(brokertest.Must(strictjson.Marshal(m))) }
	for _, c := range []struct {
		input, reason string
		links, code   int
	}{
		{token, "", 1, 0},
		{encode(message), "", 2, 0},
		{token[:len(token)-20] + strings.Repeat("A", 20), "bad_signature", 1, exitFailed},
		{encode(altered), "message_mismatch", 2, exitFailed},
		{encode(diverted), "wrong_recipient", 2, exitFailed},
	} {
		p := s.command(proctest.Command{Args: []string{"token", "inspect", "--json", "--cards", "cards.json"}, Stdin: c.input})
		code := p.Wait()
		var report identity.Report
		if err := strictjson.Unmarshal([]byte(p.Stdout()), &report); err != nil || code != c.code || string(report.Reason) != c.reason || len(report.Links) != c.links {
			t.Errorf("exit %d with %q and %d links (%v), want %d with %q and %d", code, report.Reason, len(report.Links), err, c.code, c.reason, c.links)
		}
	}
}
