package formats_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/fixtures"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

func TestKeys(t *testing.T) {
	t.Parallel()
	fixtures.Each(t, "keys", func(t *testing.T, f fixtures.Fixture) {
		ring := must(trustcard.OpenKeyRing(f.Dir))
		keys := ring.PublicKeys(time.Date(2026, 1, 2, 0, 0, 0, 0, time.UTC))
		if len(keys) != 3 {
			t.Fatalf("there are %d keys", len(keys))
		}
		for i, scalar := range []int64{2, 3, 1} { // The current, the next and the retired.
			if !keys[i].ECDSA().Equal(must(ecdsa.ParseRawPrivateKey(elliptic.P256(), big.NewInt(scalar).FillBytes(make([]byte, 32)))).Public()) {
				t.Errorf("key %d is another", i)
			}
		}
		if !keys[0].Verify("input", must(ring.Current().Sign("input"))) {
			t.Error("the current key does not sign")
		}
		want(t, "the keys once the retired one has lapsed", len(ring.PublicKeys(written)), 2)
	})
	f := fixtures.Newest(t, "keys")
	f.Edit("keys.json", `"version":\d+,"current":"[^"]*"`, fmt.Sprintf(`"current":{},"version":%d`, fixtures.Newer))
	fixtures.WantRefusal(t, "keys", f.Untouched(func() error { _, err := trustcard.OpenKeyRing(f.Dir); return err }))
}

// TestStateFolder covers the secrets, which are bare text, and where every other file is kept.
func TestStateFolder(t *testing.T) {
	fixtures.Each(t, "state-folder", func(t *testing.T, f fixtures.Fixture) {
		secrets := make(chan string, 1)
		upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			select {
			case secrets <- r.Header.Get("X-Trustmesh-Secret"):
			default:
			}
			w.WriteHeader(http.StatusNotFound)
		}))
		defer upstream.Close()
		t.Setenv("UPSTREAM_URL", upstream.URL)
		load := func(brokerURL string) *meshfile.File {
			t.Setenv("BROKER_URL", brokerURL)
			return must(meshfile.Load(f.Path("trustmesh.yaml"), f.Path("state")))
		}
		secret := func(name string) string { return strings.TrimSpace(f.Read("state/" + name)) }

		file := load("embedded://127.0.0.1:0")
		var mesh *launch.Mesh
		must(0, f.Untouched(func() (err error) { mesh, err = launch.Up(t.Context(), file, launch.Options{}); return err }))
		defer mesh.Stop()
		want(t, "the upstream's secret", brokertest.Next(t, secrets), secret("billing/upstream-secret"))
		request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, mesh.GatewayURLs()[0]+"/api/v1/iam", strings.NewReader(`{"operation":"list-users"}`)))
		request.Header, request.Close = http.Header{"Authorization": {"Bearer " + secret("admin-api-key")}, "Content-Type": {"application/json"}}, true
		response, err := http.DefaultClient.Do(request)
		must(0, err)
		defer func() { _ = response.Body.Close() }()
		want(t, "the answer to the admin's key", response.StatusCode, http.StatusOK)
		for name := range strings.FieldsSeq(f.Read("other-files.txt")) {
			brokertest.Until(t, "the mesh keeps "+name, func() bool { _, err := os.Stat(f.Path(name)); return err == nil })
		}

		// A broker that was set up by an earlier release must still take these logins.
		compiled := must(launch.CompileNATS(file))
		for _, c := range file.Components {
			if !strings.Contains(compiled, secret(c.ID+"/broker-password.bcrypt")) {
				t.Errorf("the login of %s has changed", c.ID)
			}
		}
		want(t, "Mosquitto's passwords", must(launch.CompileMosquitto(load("mqtt://broker.invalid"), f.Dir))["mosquitto.passwd"], f.Read("mosquitto-passwords"))
	})
}
