package formats_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/iam/sso"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/authz"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func loadMesh(t *testing.T, f fixtures.Fixture) (*meshfile.File, error) {
	t.Setenv("FIXTURE_SECRET", "from the environment")
	return meshfile.Load(f.Path("trustmesh.yaml"), "")
}

func TestMeshFile(t *testing.T) {
	fixtures.Each(t, "mesh-file", func(t *testing.T, f fixtures.Fixture) {
		mesh := must(loadMesh(t, f))
		want(t, "the mesh", []string{mesh.Namespace.String(), mesh.StateDir}, []string{"acme/prod", f.Path(".trustmesh")})
		want(t, "the broker", mesh.Broker, meshfile.Broker{
			URL: "tls://one.invalid:4443,tls://two.invalid", Address: "one.invalid:4443", TLS: true, MaxMessageBytes: 131072,
			CAFile: f.Path("ca.pem"), CertFile: f.Path("broker.pem"), KeyFile: f.Path("broker.key"), ClientCAFile: f.Path("clients.pem"),
		})
		checkGateways(t, f, mesh)
		checkAgents(t, f, mesh)
		checkServices(t, f, mesh)
	})
	f := fixtures.Newest(t, "mesh-file")
	f.Edit("trustmesh.yaml", `^version: \d+`, fmt.Sprintf("new_key: 1\nversion: %d", fixtures.Newer))
	fixtures.WantRefusal(t, "mesh-file", f.Untouched(func() error { _, err := loadMesh(t, f); return err }))
}

func checkGateways(t *testing.T, f fixtures.Fixture, mesh *meshfile.File) {
	web, edge := must(mesh.Find("web")), must(mesh.Find("edge"))
	want(t, "the trust settings", mesh.Trust(web), identity.Settings{
		CardInterval: 11 * time.Second, ClockSkew: 12 * time.Second, TokenTTL: 130 * time.Second, MaxTokenTTL: 1400 * time.Second,
		RotateEvery: 150000 * time.Second, CardTimeUnit: trustcard.Milliseconds, WriteAuthToken: true, ReplayShare: 16000,
		RevocationsMaxAge: 170 * time.Second, IAM: "iam",
	})
	want(t, "the gateway block", web.Gateway, meshfile.GatewaySettings{
		DefaultAgent: "planner", Database: f.Path("work.db"), Retention: 24, MaxRunningTasks: 25, CertFile: f.Path("web.pem"), KeyFile: f.Path("web.key"),
		PublicURL: "https://mesh.invalid", CORSOrigins: []string{"https://app.invalid"}, RequestsPerMinute: 26, Burst: 27, IAMCache: 28,
	})
	want(t, "the audit block", web.Audit, meshfile.AuditSettings{Database: f.Path("trail.db"), Retention: 23})
	want(t, "web", []any{web.Listen, web.MonitorListen, web.Login, web.TrustCard.Keys, web.TrustCard.PEMFile, web.LoginURL, web.UseAuthorization}, []any{
		"0.0.0.0:8443", "127.0.0.1:9464", meshfile.Login{CertFile: f.Path("login.pem"), KeyFile: f.Path("login.key")}, "ephemeral", f.Path("card.pem"), "/sign-in", true,
	})
	want(t, "edge", []any{edge.Listen, edge.Gateway.DefaultAgent, edge.UseAuthorization, mesh.Trust(edge).BaseForm}, []any{"127.0.0.1:8080", "billing", false, true})

	signIn := web.SSO(web.Gateway.PublicURL, f.Dir)
	want(t, "web's sign-in", []any{signIn.CallbackURI, signIn.RedirectTargets, signIn.AccessTokenTTL, signIn.DisableAccessTokens, *signIn.OIDC}, []any{
		"https://mesh.invalid/api/v1/auth/callback", []string{"https://app.invalid/home", "https://app.invalid/other"}, 290 * time.Second, false,
		sso.OIDC{
			Issuer: "https://login.invalid", ClientID: "mesh", ClientSecret: "from the environment", Audiences: []string{"api"},
			Scopes: []string{"openid", "groups"}, CAFile: f.Path("login-ca.pem"), Claims: sso.ClaimNames{Groups: "teams", Roles: "jobs"},
		},
	})
	signIn = edge.SSO("", f.Dir)
	want(t, "edge's sign-in", []any{signIn.CallbackURI, *signIn.OAuth2Service}, []any{
		"https://edge.invalid/api/v1/auth/callback", sso.OAuth2Service{URL: "https://oauth.invalid", Provider: "azure"},
	})
	var types []authz.Type // TestRoleFiles opens the first two.
	for _, c := range mesh.OfType(trustcard.Gateway) {
		types = append(types, c.Authoriser.Type)
	}
	want(t, "the authorisers", types, []authz.Type{authz.RBAC, authz.Cedar, authz.Custom, authz.Custom})
}

func checkAgents(t *testing.T, f fixtures.Fixture, mesh *meshfile.File) {
	planner, billing, report, ledger := must(mesh.Find("planner")), must(mesh.Find("billing")), must(mesh.Find("report")), must(mesh.Find("ledger"))
	want(t, "planner", planner.AgentKeys, meshfile.AgentKeys{
		Builtin: "relay", Description: "Plans", Workspace: "finance", Calls: []string{"billing", "hub"}, RequireScopes: []string{"plans"}, RequireBinding: true,
	})
	want(t, "billing", []any{billing.UpstreamURL.String(), billing.UpstreamSecret, billing.UpstreamHeaders, billing.TurnTimeout.Duration()},
		[]any{"https://billing.invalid/a2a", "sixteen-characters", map[string]string{"X-Tenant": "acme"}, 30 * time.Second})
	want(t, "report", report.AgentKeys, meshfile.AgentKeys{
		Exec: []string{"python3", "report.py"}, Env: map[string]string{"MODE": "brief"}, RunAs: "nobody", MaxOutputBytes: 31, Calls: []string{"*"},
	})
	want(t, "ledger", []any{ledger.External, ledger.UnsignedReplies, ledger.RequireScopes, mesh.Trust(ledger).Disabled}, []any{true, true, []string{}, true})
	block := report.Agent
	want(t, "the agent block", []int{block.MaxConcurrent, int(block.AckTimeout), int(block.SilenceTimeout), int(block.DrainTimeout)}, []int{18, 19, 120, 21})
	want(t, "the logins", []meshfile.Login{planner.Login, billing.Login, must(mesh.Find("iam")).Login}, []meshfile.Login{
		{NKeyFile: f.Path("planner.nk"), NKey: "UPUBLIC"}, {CredentialsFile: f.Path("billing.creds")}, {Password: "fallback"},
	})
}

func checkServices(t *testing.T, f fixtures.Fixture, mesh *meshfile.File) {
	want(t, "the iam block", must(mesh.Find("iam")).IAM, meshfile.IAMSettings{Database: "postgres://db.invalid/iam", Bootstrap: "first_caller", LoginTTL: 220})
	hub := must(mesh.Find("hub"))
	want(t, "hub", hub.HubKeys, meshfile.HubKeys{
		PolicyFile: f.Path("hub.yaml"), Announce: "/dns4/hub.invalid/tcp/4001", BindAddress: "0.0.0.0:9090", Issuers: []string{"https://login.invalid"},
		ClientID: "mesh-cli", AllowedAudiences: []string{"nodes"}, AdminToken: "admin-token", TLSCertFile: f.Path("hub.pem"), TLSKeyFile: f.Path("hub.key"),
	})
	want(t, "its addresses", hub.PeerAddresses(), []string{"/ip4/0.0.0.0/tcp/4001", "/ip4/0.0.0.0/udp/4001/quic-v1"})
	want(t, "tools", must(mesh.Find("tools")).NodeKeys, meshfile.NodeKeys{Hub: "hub", Groups: []string{"data-nodes"}, ConfigFile: f.Path("node.yaml")})
}
