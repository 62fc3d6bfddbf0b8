package a2a_test

import (
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
)

func TestCardJSON(t *testing.T) {
	const url = "https://mesh.test/billing"
	card := a2a.AgentCard{
		Name: "billing", Description: "Finds invoices", Version: "2.1", Provider: a2a.Provider{Organization: "Acme", URL: "https://acme.test"},
		DocumentationURL: "https://acme.test/docs", IconURL: "https://acme.test/i.png",
		Skills:     []a2a.Skill{{ID: "find", Name: "Find", Description: "By date", Tags: []string{"money"}, Examples: []string{"last"}}},
		InputModes: []string{"text/plain"}, OutputModes: []string{"application/json"},
		Endpoints: []a2a.Endpoint{{URL: url, Version: a2a.V1}, {URL: url, Version: a2a.V03}}, Streaming: true, BearerAuth: true,
	}
	body, err := card.Marshal()
	wantJSON(t, body, err, `{
		"name":"billing","description":"Finds invoices","version":"2.1","provider":{"organization":"Acme","url":"https://acme.test"},
		"documentationUrl":"https://acme.test/docs","iconUrl":"https://acme.test/i.png",
		"capabilities":{"streaming":true,"pushNotifications":false},
		"defaultInputModes":["text/plain"],"defaultOutputModes":["application/json"],
		"skills":[{"id":"find","name":"Find","description":"By date","tags":["money"],"examples":["last"]}],
		"supportedInterfaces":[
			{"url":"`+url+`","protocolBinding":"JSONRPC","protocolVersion":"1.0"},
			{"url":"`+url+`","protocolBinding":"JSONRPC","protocolVersion":"0.3"}],
		"url":"`+url+`","protocolVersion":"0.3.0","preferredTransport":"JSONRPC",
		"securitySchemes":{"bearer":{"type":"http","scheme":"bearer","httpAuthSecurityScheme":{"scheme":"Bearer"}}},
		"securityRequirements":[{"schemes":{"bearer":{}}}],"security":[{"bearer":[]}]}`)
	read, err := a2a.ParseAgentCard(body)
	wantEqual(t, err, nil)
	wantEqual(t, read, card)
}

func TestRequiredListsOfACardAreNeverNull(t *testing.T) {
	body, err := a2a.AgentCard{Name: "x", Skills: []a2a.Skill{{ID: "s"}}}.Marshal()
	wantJSON(t, body, err, `{"name":"x","description":"","version":"","capabilities":{"streaming":false,"pushNotifications":false},
		"defaultInputModes":["text/plain"],"defaultOutputModes":["text/plain"],"supportedInterfaces":[],
		"skills":[{"id":"s","name":"","description":"","tags":[]}]}`)
}

func TestCardsOfOthers(t *testing.T) {
	old := []a2a.Endpoint{{URL: "u", Version: a2a.V03}}
	for name, c := range map[string]struct {
		fields string
		want   a2a.AgentCard
	}{
		"0.3": {`"url":"u","securitySchemes":{"s":{"type":"http","scheme":"Bearer"}}`, a2a.AgentCard{Endpoints: old, BearerAuth: true}},
		"0.3 that prefers gRPC": {`"url":"g","preferredTransport":"GRPC","additionalInterfaces":[{"url":"u","transport":"JSONRPC"}]`,
			a2a.AgentCard{Endpoints: old}},
		"0.3 that lists its main URL again": {`"url":"u","additionalInterfaces":[{"url":"u","transport":"JSONRPC"}]`, a2a.AgentCard{Endpoints: old}},
		"1.0": {`"supportedInterfaces":[{"url":"g","protocolBinding":"GRPC","protocolVersion":"1.0"},
				{"url":"next","protocolBinding":"JSONRPC","protocolVersion":"2.0"},{"url":"u","protocolBinding":"JSONRPC","protocolVersion":"1.0"}],
			"securitySchemes":{"s":{"httpAuthSecurityScheme":{"scheme":"bearer"}}},"securityRequirements":[{"schemes":{"s":{"list":["read"]}}}]`,
			a2a.AgentCard{Endpoints: []a2a.Endpoint{{URL: "u", Version: a2a.V1}}, BearerAuth: true}},
		"nulls and another scheme": {`"provider":null,"skills":null,"securitySchemes":{"s":{"type":"apiKey","in":"header"}}`, a2a.AgentCard{}},
	} {
		t.Run(name, func(t *testing.T) {
			read, err := a2a.ParseAgentCard([]byte(`{"name":"x",` + c.fields + `}`))
			c.want.Name = "x"
			wantEqual(t, err, nil)
			wantEqual(t, read, c.want)
		})
	}
	for _, body := range []string{``, `{}`, `{"name":5}`, `{"name":"a","name":"b"}`} {
		if _, err := a2a.ParseAgentCard([]byte(body)); err == nil {
			t.Errorf("%q was read as a card", body)
		}
	}
}

func TestParseVersion(t *testing.T) {
	for text, want := range map[string]a2a.Version{
		"": a2a.V03, "0.3": a2a.V03, "0.3.15": a2a.V03, "1.0": a2a.V1, "1.0.0": a2a.V1,
		"1": "", "1.0.": "", "1.01": "", "0.30": "", "1.0.x": "", "1.0.0.0": "", "2.0": "",
	} {
		if got, ok := a2a.ParseVersion(text); got != want || ok != (want != "") {
			t.Errorf("%q: got %q, %t; want %q", text, got, ok, want)
		}
	}
}
