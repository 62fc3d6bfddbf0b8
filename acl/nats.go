package acl

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nkeys"
	"golang.org/x/crypto/bcrypt"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/subject"
	"github.com/trustmesh/trustmesh/internal/weburl"
	"github.com/trustmesh/trustmesh/trustcard"
)

// NATSServer is what a NATS configuration needs besides the grants.
type NATSServer struct {
	// Listen is host:port. Port 0 takes a free one.
	Listen string
	// Logins holds each component's way to log in, by id. With ClientCAFile it
	// is not used.
	Logins map[string]Login
	// MaxMessageBytes defaults to [broker.MaxMessageBytes].
	MaxMessageBytes int

	// CertFile and KeyFile turn TLS on.
	CertFile, KeyFile string
	// ClientCAFile makes every component log in with a certificate from that
	// authority, which has the component's id as a DNS name.
	ClientCAFile string
}

// Login holds exactly one public way to recognise a component.
type Login struct {
	PasswordHash string // bcrypt
	NKey         string // a user's public key
}

// CompileNATS writes a whole nats-server configuration. The same input always
// gives the same text, and it holds no secret.
//
// It writes plain allow lists and nothing else. allow_responses, JetStream and
// an empty allow list would each let a login past its list.
func CompileNATS(grants []Grant, server NATSServer) (string, error) {
	if len(grants) == 0 {
		return "", errors.New("there are no components, and a NATS server without logins lets anyone in")
	}
	var out strings.Builder
	if err := server.writeHead(&out); err != nil {
		return "", err
	}
	out.WriteString("\nauthorization {\n  users: [\n")
	owners := map[string]trustcard.Component{}
	for _, g := range grants {
		login, err := server.login(g.Component.ID())
		if err != nil {
			return "", fmt.Errorf("the login of %s: %w", g.Component, err)
		}
		if other, taken := owners[login]; taken {
			return "", fmt.Errorf("%s and %s would share a broker login: give each its own", other, g.Component)
		}
		owners[login] = g.Component
		fmt.Fprintf(&out, "    # %s\n    {\n      %s\n      permissions: {\n", g.Component, login)
		writePermission(&out, "publish", g.Publish)
		writePermission(&out, "subscribe", g.Subscribe)
		out.WriteString("      }\n    }\n")
	}
	out.WriteString("  ]\n}\n")
	return out.String(), nil
}

func (s NATSServer) writeHead(out *strings.Builder) error {
	host, port, ok := weburl.SplitAddress(s.Listen)
	if !ok {
		return fmt.Errorf("the broker's address %q is not host:port", s.Listen)
	}
	const freePort = -1
	fmt.Fprintf(out, "# Written by `trustmesh acl compile`. To change it, edit the mesh file and compile again.\n"+
		"# Adding allow_responses, JetStream rights, mappings or imports can let an agent forge a gateway's card.\n"+
		"host: %s\nport: %d\nmax_payload: %d\n",
		quote(host), cmp.Or(int(port), freePort), cmp.Or(s.MaxMessageBytes, broker.MaxMessageBytes))
	if s.CertFile+s.KeyFile+s.ClientCAFile == "" {
		return nil
	}
	if s.CertFile == "" || s.KeyFile == "" {
		return errors.New("TLS needs both the broker's certificate file and its key file")
	}
	fmt.Fprintf(out, "\ntls {\n  cert_file: %s\n  key_file: %s\n", quote(s.CertFile), quote(s.KeyFile))
	if s.ClientCAFile != "" {
		fmt.Fprintf(out, "  ca_file: %s\n  verify_and_map: true\n", quote(s.ClientCAFile))
	}
	out.WriteString("}\n")
	return nil
}

func (s NATSServer) login(id string) (string, error) {
	login := s.Logins[id]
	_, hashErr := bcrypt.Cost([]byte(login.PasswordHash))
	switch {
	case s.ClientCAFile != "":
		return "user: " + quote(id), nil
	case login.NKey == "" && hashErr == nil:
		return "user: " + quote(id) + "\n      password: " + quote(login.PasswordHash), nil
	case login.PasswordHash == "" && nkeys.IsValidPublicUserKey(login.NKey):
		return "nkey: " + quote(login.NKey), nil
	}
	return "", errors.New("it needs either a bcrypt password hash or a user's public NKey")
}

func writePermission(out *strings.Builder, action string, filters []broker.Filter) {
	if len(filters) == 0 {
		fmt.Fprintf(out, "        %s: {deny: [\">\"]}\n", action)
		return
	}
	fmt.Fprintf(out, "        %s: {allow: [\n", action)
	for _, f := range filters {
		fmt.Fprintf(out, "          %s\n", quote(subject.Swap(f.String())))
	}
	out.WriteString("        ]}\n")
}

// escapes are those of the NATS configuration format, which has no \u.
var escapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`, "\t", `\t`)

func quote(s string) string { return `"` + escapes.Replace(s) + `"` }
