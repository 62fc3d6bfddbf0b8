package nats_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"
	"golang.org/x/crypto/bcrypt"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/broker/embedded"
	"github.com/trustmesh/trustmesh/broker/nats"
	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/trustcard"
)

const password = "hunter2-correct"

func file(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// serve runs a broker whose one login, web, may use the topic t, and returns its address.
func serve(t *testing.T, options acl.NATSServer) string {
	t.Helper()
	options.Listen = "127.0.0.1:0"
	if options.Logins == nil {
		hash := brokertest.Must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost))
		options.Logins = map[string]acl.Login{"web": {PasswordHash: string(hash)}}
	}
	only := []broker.Filter{topic("t").Filter()}
	grants := []acl.Grant{{Component: brokertest.Member(trustcard.Gateway, "web").Component, Publish: only, Subscribe: only}}
	b := brokertest.Must(embedded.Start(t.Context(), brokertest.Must(acl.CompileNATS(grants, options)), nil))
	t.Cleanup(b.Close)
	return b.Addr().String()
}

func works(t *testing.T, cfg nats.Config) {
	t.Helper()
	conn := dial(t, cfg)
	arrived := brokertest.Listen(t, conn, topic("t").Filter())
	publish(t, conn, "t")
	brokertest.Next(t, arrived)
}

// refused gives Dial no deadline, so it returns only if Dial does not retry.
func refused(t *testing.T, cfg nats.Config, reason string) {
	t.Helper()
	result := make(chan error, 1)
	go func() {
		_, err := nats.Dial(t.Context(), cfg)
		result <- err
	}()
	if text := fmt.Sprint(brokertest.Next(t, result)); !strings.Contains(text, reason) || strings.Contains(text, "hunter2") {
		t.Errorf("got %q, want %q and no password", text, reason)
	}
}

func TestPassword(t *testing.T) {
	t.Parallel()
	address := serve(t, acl.NATSServer{})
	works(t, nats.Config{URL: "nats://" + address, User: "web", Password: password})
	refused(t, nats.Config{URL: "nats://" + address, User: "web", Password: "hunter2-wrong"}, `refused the login "web"`)
	refused(t, nats.Config{URL: "tls://" + address, User: "web", Password: password}, "secure connection not available")
}

func TestNKey(t *testing.T) {
	t.Parallel()
	user, stranger := brokertest.Must(nkeys.CreateUser()), brokertest.Must(nkeys.CreateUser())
	url := "nats://" + serve(t, acl.NATSServer{Logins: map[string]acl.Login{"web": {NKey: brokertest.Must(user.PublicKey())}}})
	works(t, nats.Config{URL: url, NKeyFile: file(t, brokertest.Must(user.Seed()))})
	refused(t, nats.Config{URL: url, NKeyFile: file(t, brokertest.Must(stranger.Seed()))}, "refused the login")
}

func TestCredentialsFile(t *testing.T) {
	t.Parallel()
	public := func(k nkeys.KeyPair) string { return brokertest.Must(k.PublicKey()) }
	operator, account := brokertest.Must(nkeys.CreateOperator()), brokertest.Must(nkeys.CreateAccount())
	accounts := &server.MemAccResolver{}
	if err := accounts.Store(public(account), brokertest.Must(jwt.NewAccountClaims(public(account)).Encode(operator))); err != nil {
		t.Fatal(err)
	}
	s := brokertest.Must(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, TrustedKeys: []string{public(operator)}, AccountResolver: accounts,
	}))
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	brokertest.Until(t, "the server listens", func() bool { return s.ReadyForConnections(time.Second) })
	credentials := func(issuer nkeys.KeyPair) string {
		user := brokertest.Must(nkeys.CreateUser())
		token := brokertest.Must(jwt.NewUserClaims(public(user)).Encode(issuer))
		return file(t, brokertest.Must(jwt.FormatUserConfig(token, brokertest.Must(user.Seed()))))
	}
	works(t, nats.Config{URL: s.ClientURL(), CredentialsFile: credentials(account)})
	refused(t, nats.Config{URL: s.ClientURL(), CredentialsFile: credentials(brokertest.Must(nkeys.CreateAccount()))}, "refused the login")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	ca := brokertest.Issue(t, "ca", nil)
	own := brokertest.Issue(t, "broker", ca)
	url := "tls://" + serve(t, acl.NATSServer{CertFile: own.CertFile, KeyFile: own.KeyFile})
	works(t, nats.Config{URL: url, User: "web", Password: password, CAFile: ca.CertFile})
	refused(t, nats.Config{URL: url, User: "web", Password: password, CAFile: brokertest.Issue(t, "other", nil).CertFile}, "unknown authority")
	refused(t, nats.Config{URL: url, User: "web", Password: password}, "certificate")
}

func TestClientCertificate(t *testing.T) {
	t.Parallel()
	ca := brokertest.Issue(t, "ca", nil)
	own := brokertest.Issue(t, "broker", ca)
	url := "tls://" + serve(t, acl.NATSServer{CertFile: own.CertFile, KeyFile: own.KeyFile, ClientCAFile: ca.CertFile})
	as := func(c *brokertest.Certificate) nats.Config {
		return nats.Config{URL: url, CAFile: ca.CertFile, CertFile: c.CertFile, KeyFile: c.KeyFile}
	}
	works(t, as(brokertest.Issue(t, "web", ca)))
	refused(t, as(brokertest.Issue(t, "stranger", ca)), "refused the login")
	refused(t, as(brokertest.Issue(t, "web", brokertest.Issue(t, "other", nil))), "tls")
	refused(t, nats.Config{URL: url, CAFile: ca.CertFile, User: "web", Password: password}, "tls")
}

func TestBadConfig(t *testing.T) {
	t.Parallel()
	address := serve(t, acl.NATSServer{})
	url, missing, junk := "nats://"+address, filepath.Join(t.TempDir(), "missing"), file(t, []byte("hunter2"))
	for _, c := range []struct {
		cfg    nats.Config
		reason string
	}{
		{nats.Config{URL: "http://" + address, Password: password}, "must look like"},
		{nats.Config{URL: "nats://web:hunter2%@" + address, Password: password}, "must look like"},
		{nats.Config{URL: url + ",nats://web:hunter2@" + address}, "holds a login"},
		{nats.Config{URL: url, User: "web"}, "no broker login"},
		{nats.Config{URL: url, Password: password, NKeyFile: junk}, "only one of"},
		{nats.Config{URL: url, CredentialsFile: junk, NKeyFile: junk}, "only one of"},
		{nats.Config{URL: url, NKeyFile: junk}, "NKey file " + junk},
		{nats.Config{URL: url, CredentialsFile: missing}, missing},
		{nats.Config{URL: url, CertFile: junk}, "needs both"},
		{nats.Config{URL: url, CertFile: missing, KeyFile: missing}, missing},
		{nats.Config{URL: url, Password: password, CAFile: missing}, missing},
	} {
		refused(t, c.cfg, c.reason)
	}
}

func TestALoginThatASwampedServerDidNotGetToIsTriedAgain(t *testing.T) {
	t.Parallel()
	listener := brokertest.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { _ = listener.Close() }()
	go func() {
		for _, verdict := range []string{"Authentication Timeout", "Authorization Violation"} {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			_, _ = fmt.Fprintf(client, "INFO {\"auth_required\":true}\r\n-ERR '%s'\r\n", verdict)
			_, _ = io.Copy(io.Discard, client)
			_ = client.Close()
		}
	}()
	refused(t, nats.Config{URL: "nats://" + listener.Addr().String(), User: "web", Password: password}, "refused the login")
}
