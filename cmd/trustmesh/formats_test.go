package main

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/brokertest"
	"github.com/trustmesh/trustmesh/internal/fixtures"
)

// savedIn returns the gateway's login file, were the fixture the user's configuration folder.
func savedIn(f fixtures.Fixture) (file loginFile, name string) {
	file = brokertest.Must(gatewayFlags{gateway: "https://MESH.invalid:443/prod/"}.loginFile())
	name = brokertest.Must(filepath.Rel(brokertest.Must(os.UserConfigDir()), file.path))
	file.path = f.Path(name)
	return file, name
}

func TestStoredLogin(t *testing.T) {
	fixtures.Each(t, "saved-login", func(t *testing.T, f fixtures.Fixture) {
		file, _ := savedIn(f)
		login, err := file.read()
		if err != nil || login.AccessToken != "access-token" || login.RefreshToken != "refresh-token" || !login.Expires.Equal(fixtures.Written.Add(time.Hour)) {
			t.Errorf("read %+v, with the error %v", login, err)
		}
	})
	f := fixtures.Newest(t, "saved-login")
	file, name := savedIn(f)
	f.Edit(name, `"version":\d+,"gateway":"[^"]*"`, fmt.Sprintf(`"gateway":[],"version":%d`, fixtures.Newer))
	fixtures.WantRefusal(t, "saved-login", f.Untouched(func() error { _, err := file.read(); return err }))
}
