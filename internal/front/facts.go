package front

import (
	"fmt"
	"maps"
	"regexp"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
)

const (
	headerPrefix   = "X-Trustmesh-"
	variablePrefix = "TRUSTMESH_"
)

// fact is one header or variable, without its prefix. Its value is encoded.
type fact struct{ name, value string }

func factsOf(task *agent.Task) []fact {
	user := task.User()
	return []fact{
		{"User", encode(user.ID())},
		{"Idp", encode(user.IdP())},
		{"Name", encode(user.Name())},
		{"Email", encode(user.Email())},
		{"Roles", encode(user.Roles()...)},
		{"Groups", encode(user.Groups()...)},
		{"Scopes", encode(user.Scopes()...)},
		{"Verified", strconv.FormatBool(user.Verified())},
		{"Chain", encode(user.Chain()...)},
		{"Task", encode(task.ID())},
		{"Context", encode(task.ContextKey())},
	}
}

// encode percent-encodes each value and joins them with commas. It encodes "+"
// too, so that every decoder reads the same.
func encode(values ...string) string {
	var out strings.Builder
	for i, value := range values {
		if i > 0 {
			out.WriteByte(',')
		}
		for _, c := range []byte(value) {
			if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~:@*/", c) >= 0 {
				out.WriteByte(c)
			} else {
				fmt.Fprintf(&out, "%%%02X", c)
			}
		}
	}
	return out.String()
}

// withoutOurKeys drops whatever could pass for something that the mesh says.
func withoutOurKeys(metadata a2a.Metadata) a2a.Metadata {
	metadata = maps.Clone(metadata)
	for key := range metadata {
		if name := strings.ToLower(strings.TrimSpace(key)); strings.HasPrefix(strings.TrimLeft(name, "x-_"), "trustmesh") {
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
