package a2a

import (
	"cmp"
	"errors"
	"strings"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const jsonRPCBinding = "JSONRPC"

// AgentCard describes an agent to those who might call it.
type AgentCard struct {
	Name             string
	Description      string
	Version          string // the agent's own, not the protocol's
	Provider         Provider
	DocumentationURL string
	IconURL          string
	Skills           []Skill
	InputModes       []string // media types; text/plain if empty
	OutputModes      []string

	// Endpoints are where the agent speaks JSON-RPC, the preferred one first.
	Endpoints []Endpoint
	Streaming bool
	// BearerAuth says that calls need an Authorization: Bearer header.
	BearerAuth bool
}

// Provider is who offers an agent.
type Provider struct {
	Organization string `json:"organization"`
	URL          string `json:"url"`
}

// Skill is one thing that an agent can do.
type Skill struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Description string   `json:"description"`
	Tags        []string `json:"tags"`
	Examples    []string `json:"examples,omitempty"`
	InputModes  []string `json:"inputModes,omitempty"`
	OutputModes []string `json:"outputModes,omitempty"`
}

// Endpoint is an address and the version spoken there.
type Endpoint struct {
	URL     string
	Version Version
}

type wireCard struct {
	Name             string           `json:"name"`
	Description      string           `json:"description"`
	Version          string           `json:"version"`
	Provider         Provider         `json:"provider,omitzero"`
	DocumentationURL string           `json:"documentationUrl,omitzero"`
	IconURL          string           `json:"iconUrl,omitzero"`
	Capabilities     wireCapabilities `json:"capabilities"`
	InputModes       []string         `json:"defaultInputModes"`
	OutputModes      []string         `json:"defaultOutputModes"`
	Skills           []Skill          `json:"skills"`

	Interfaces []wireInterface `json:"supportedInterfaces"`

	// These belong to 0.3.
	URL             string          `json:"url,omitzero"`
	ProtocolVersion string          `json:"protocolVersion,omitzero"`
	Transport       string          `json:"preferredTransport,omitzero"`
	Additional      []wireInterface `json:"additionalInterfaces,omitempty"`

	Schemes      map[string]wireScheme `json:"securitySchemes,omitempty"`
	Requirements []wireRequirement     `json:"securityRequirements,omitempty"`
	Security     []map[string][]string `json:"security,omitempty"`
}

type wireCapabilities struct {
	Streaming bool `json:"streaming"`
	Push      bool `json:"pushNotifications"`
}

type wireInterface struct {
	URL       string `json:"url"`
	Binding   string `json:"protocolBinding,omitzero"`
	Version   string `json:"protocolVersion,omitzero"`
	Transport string `json:"transport,omitzero"`
}

type wireScheme struct {
	Type   string      `json:"type,omitzero"`
	Scheme string      `json:"scheme,omitzero"`
	HTTP   *wireScheme `json:"httpAuthSecurityScheme,omitzero"`
}

type wireRequirement struct {
	Schemes map[string]struct{} `json:"schemes"`
}

// Marshal writes one document that holds the fields of both versions.
func (c AgentCard) Marshal() ([]byte, error) {
	w := wireCard{
		Name: c.Name, Description: c.Description, Version: c.Version, Provider: c.Provider,
		DocumentationURL: c.DocumentationURL, IconURL: c.IconURL, Skills: c.Skills,
		Capabilities: wireCapabilities{Streaming: c.Streaming},
		InputModes:   orPlainText(c.InputModes), OutputModes: orPlainText(c.OutputModes),
	}
	for _, e := range c.Endpoints {
		w.Interfaces = append(w.Interfaces, wireInterface{URL: e.URL, Binding: jsonRPCBinding, Version: string(e.Version)})
		if e.Version == V03 && w.URL == "" {
			w.URL, w.ProtocolVersion, w.Transport = e.URL, "0.3.0", jsonRPCBinding
		}
	}
	if c.BearerAuth {
		w.Schemes = map[string]wireScheme{"bearer": {Type: "http", Scheme: "bearer", HTTP: &wireScheme{Scheme: "Bearer"}}}
		w.Requirements = []wireRequirement{{Schemes: map[string]struct{}{"bearer": {}}}}
		w.Security = []map[string][]string{{"bearer": {}}}
	}
	return strictjson.Marshal(w)
}

func orPlainText(modes []string) []string {
	if len(modes) == 0 {
		return []string{"text/plain"}
	}
	return modes
}

// ParseAgentCard reads a card of either version. It keeps the JSON-RPC
// endpoints of versions that this package speaks, and skips the rest.
func ParseAgentCard(body []byte) (AgentCard, error) {
	var w wireCard
	if err := strictjson.Unmarshal(body, &w); err != nil {
		return AgentCard{}, err
	}
	if w.Name == "" {
		return AgentCard{}, errors.New("the agent card has no name")
	}
	c := AgentCard{
		Name: w.Name, Description: w.Description, Version: w.Version, Provider: w.Provider,
		DocumentationURL: w.DocumentationURL, IconURL: w.IconURL, Skills: w.Skills,
		InputModes: w.InputModes, OutputModes: w.OutputModes, Streaming: w.Capabilities.Streaming,
	}
	for _, s := range w.Schemes {
		c.BearerAuth = c.BearerAuth || strings.EqualFold(cmp.Or(s.HTTP, &s).Scheme, "bearer")
	}
	if len(w.Interfaces) == 0 {
		w.Interfaces = append([]wireInterface{{URL: w.URL, Transport: cmp.Or(w.Transport, jsonRPCBinding)}}, w.Additional...)
	}
	seen := map[Endpoint]bool{}
	for _, i := range w.Interfaces {
		version, ok := ParseVersion(i.Version)
		e := Endpoint{i.URL, version}
		// A 0.3 card should list its main URL among the additional ones too.
		if ok && i.URL != "" && !seen[e] && strings.EqualFold(cmp.Or(i.Binding, i.Transport), jsonRPCBinding) {
			c.Endpoints, seen[e] = append(c.Endpoints, e), true
		}
	}
	return c, nil
}

// ParseVersion reads a version as in the A2A-Version header. Empty means 0.3,
// and a patch number is ignored, as the specification asks.
func ParseVersion(text string) (v Version, ok bool) {
	for _, v := range []Version{V03, V1} {
		patch, found := strings.CutPrefix(cmp.Or(text, string(V03)), string(v))
		if found && (patch == "" || len(patch) > 1 && strings.TrimRight(patch, "0123456789") == ".") {
			return v, true
		}
	}
	return "", false
}
