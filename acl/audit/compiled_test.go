package audit_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

var formats = []struct {
	name    string
	compile func(acl.Mesh) string
	read    reader
}{
	{"nats", compileNATS, audit.ReadNATS},
	{"mosquitto", compileMosquitto, audit.ReadMosquitto},
	{"solace-semp", compileSEMP, audit.ReadSEMP},
}

// randomMesh takes names that are also levels of the protocol, or hold dots.
func randomMesh(r *rand.Rand) acl.Mesh {
	ids := []string{"agent", "request", "trust", "gateway", "gw.eu", "gw-eu", "gw_eu", "include", "v1", "a-very-long-name-1", "a-very-long-name-2", "7"}
	r.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	m := acl.Mesh{Namespace: must(trustcard.ParseNamespace([]string{"a", "acme/prod", "x.y/trust/agent"}[r.IntN(3)]))}
	callees := []string{acl.AllAgents}
	for _, id := range ids[:1+r.IntN(len(ids))] {
		member := brokertest.Member([]trustcard.Type{trustcard.Gateway, trustcard.IAM, trustcard.Hub, trustcard.Node, trustcard.Agent, trustcard.Agent}[r.IntN(6)], id)
		if member.Component.Type() == trustcard.Hub {
			callees = append(callees, id)
		}
		if member.Component.Type() == trustcard.Agent {
			callees = append(callees, id)
			member.Calls = slices.DeleteFunc(slices.Clone(callees), func(string) bool { return r.IntN(3) > 0 })
		}
		m.Members = append(m.Members, member)
	}
	return m
}

func TestNothingIsFoundInWhatWasCompiled(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 25 {
		m := randomMesh(r)
		fewer := acl.Mesh{Namespace: m.Namespace, Members: m.Members[:len(m.Members)-1]}
		for _, format := range formats {
			path := write(t, "config", format.compile(m))
			if found := findings(t, format.read, path, m); len(found) > 0 {
				t.Fatalf("%s of %v: %+v", format.name, m, found)
			}
			if found := findings(t, format.read, path, fewer); !slices.ContainsFunc(found, func(f audit.Finding) bool { return f.Kind == audit.ForgeCard || f.Kind == audit.ExcessRight }) {
				t.Fatalf("%s: the login of a component that has left gave %+v", format.name, found)
			}
		}
	}
}

func TestNothingIsFoundInAWholeCompiledServer(t *testing.T) {
	grants, hashes := must(mesh.Grants()), map[string]string{}
	for _, g := range grants {
		hashes[g.Component.ID()] = must(acl.MosquittoHash(g.Component.ID(), [12]byte{}, 1))
	}
	for _, ca := range []string{"", "/absent/ca.pem"} {
		dir := t.TempDir()
		for name, text := range must(acl.CompileMosquitto(grants, acl.MosquittoServer{
			Listen: "127.0.0.1:1883", Dir: dir, PasswordHashes: hashes, CertFile: "/absent/cert.pem", KeyFile: "/absent/key.pem", ClientCAFile: ca,
		})) {
			check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		}
		expect(t, findings(t, audit.ReadMosquitto, filepath.Join(dir, "mosquitto.conf"), mesh), "", "")
	}
	text := must(acl.CompileNATS(grants, acl.NATSServer{Listen: "127.0.0.1:4222", CertFile: "absent", KeyFile: "absent", ClientCAFile: "absent"}))
	expect(t, findings(t, audit.ReadNATS, write(t, "nats.conf", text), mesh), "", "")
}

// largeMesh has a gateway for every 100 components. Each agent calls the one
// before it and the first, whose grant so grows with the mesh.
func largeMesh(size int) acl.Mesh {
	m := acl.Mesh{Namespace: mesh.Namespace, Members: []acl.Member{brokertest.Member(trustcard.IAM, "iam")}}
	for i := range size / 100 {
		m.Members = append(m.Members, brokertest.Member(trustcard.Gateway, fmt.Sprint("gateway-", i)))
	}
	for i := 0; len(m.Members) < size; i++ {
		m.Members = append(m.Members, brokertest.Member(trustcard.Agent, fmt.Sprint("agent-", i), "agent-0", fmt.Sprint("agent-", max(i-1, 0))))
	}
	return m
}

func BenchmarkACL(b *testing.B) {
	for _, format := range formats {
		for _, size := range []int{500, 5000} {
			m := largeMesh(size)
			b.Run(fmt.Sprintf("compile/%s/%d", format.name, size), func(b *testing.B) {
				for b.Loop() {
					format.compile(m)
				}
			})
			b.Run(fmt.Sprintf("audit/%s/%d", format.name, size), func(b *testing.B) {
				path := write(b, "config", format.compile(m))
				for b.Loop() {
					if found := findings(b, format.read, path, m); len(found) > 0 {
						b.Fatal(found[0])
					}
				}
			})
		}
	}
}
