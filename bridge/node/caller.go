package node

import (
	"maps"
	"net/http"
	"strings"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/fronted"
)

const (
	metaCaller   = "trustmesh/caller"
	metaProgress = "progressToken"
	// metaProtocol starts the keys that describe one hop of MCP, and not the call.
	metaProtocol = "io.modelcontextprotocol/"
)

// caller is what a backend is told. All of it comes from the verified token.
type caller struct {
	User   string   `json:"user"`
	Issuer string   `json:"idp"`
	Email  string   `json:"email"`
	Groups []string `json:"groups"`
	Roles  []string `json:"roles"`
	Task   string   `json:"task"`
	Actors []string `json:"actors"`
	Peer   string   `json:"peer"`
}

func callerOf(d *policy.Decision) caller {
	id, none := d.Identity(), []string{}
	return caller{
		User: id.Subject, Issuer: id.Issuer, Email: id.Email, Groups: append(none, id.Groups...), Roles: append(none, id.Roles...),
		Task: d.Task(), Actors: append(none, d.Actors()...), Peer: d.Peer(),
	}
}

// setHeaders first drops the token, and whatever could pass for one of ours.
func (c caller) setHeaders(header http.Header) {
	header.Del(wire.HeaderBiscuit)
	maps.DeleteFunc(header, func(name string, _ []string) bool { return fronted.IsOurs(name) })
	for name, values := range map[string][]string{
		"User": {c.User}, "Idp": {c.Issuer}, "Email": {c.Email}, "Groups": c.Groups, "Roles": c.Roles,
		"Task": {c.Task}, "Actors": c.Actors, "Peer": {c.Peer},
	} {
		header.Set("X-Trustmesh-"+name, fronted.Encode(values...))
	}
}

// meta does the same for a request's _meta. Some decoders fold case, so that
// they would read ſ as s.
func (c caller) meta(given mcp.Meta) mcp.Meta {
	meta := mcp.Meta{metaCaller: c}
	for key, value := range given {
		if folded := strings.ToLower(strings.ToUpper(key)); !fronted.IsOurs(folded) && !strings.HasPrefix(folded, metaProtocol) && !strings.EqualFold(key, metaProgress) {
			meta[key] = value
		}
	}
	return meta
}
