package front

import (
	"maps"
	"regexp"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/fronted"
	"github.com/trustmesh/trustmesh/internal/observe"
)

const (
	headerPrefix   = "X-Trustmesh-"
	variablePrefix = "TRUSTMESH_"
)

// fact is one header or variable, without its prefix. Its value is encoded.
type fact struct{ name, value string }

// header and variable leave traceparent under its standard names.
func (f fact) header() string {
	if f.name == observe.Traceparent {
		return f.name
	}
	return headerPrefix + f.name
}

func (f fact) variable() string {
	if f.name == observe.Traceparent {
		return strings.ToUpper(f.name)
	}
	return variablePrefix + strings.ToUpper(f.name)
}

func factsOf(task *agent.Task) []fact {
	user := task.User()
	return []fact{
		{"User", fronted.Encode(user.ID())},
		{"Idp", fronted.Encode(user.IdP())},
		{"Name", fronted.Encode(user.Name())},
		{"Email", fronted.Encode(user.Email())},
		{"Roles", fronted.Encode(user.Roles()...)},
		{"Groups", fronted.Encode(user.Groups()...)},
		{"Scopes", fronted.Encode(user.Scopes()...)},
		{"Verified", strconv.FormatBool(user.Verified())},
		{"Chain", fronted.Encode(user.Chain()...)},
		{"Task", fronted.Encode(task.ID())},
		{"Context", fronted.Encode(task.ContextKey())},
	}
}

// withoutOurKeys drops whatever could pass for something that the mesh says.
func withoutOurKeys(metadata a2a.Metadata) a2a.Metadata {
	metadata = maps.Clone(metadata)
	for key := range metadata {
		if fronted.IsOurs(key) {
			delete(metadata, key)
		}
	}
	return metadata
}

// redact hides secrets in a fronted agent's error, which the user reads and a
// gateway stores. The start of a secret is enough, since errors get clipped.
func redact(text string, secrets ...string) string {
	const enough = 12
	for _, secret := range secrets {
		if len(secret) < enough {
			continue
		}
		if text = strings.ReplaceAll(text, secret, "[hidden]"); strings.Contains(text, secret[:enough]) {
			text = regexp.MustCompile(regexp.QuoteMeta(strings.ToValidUTF8(secret[:enough], ""))+`\S*`).ReplaceAllLiteralString(text, "[hidden]")
		}
	}
	return text
}
