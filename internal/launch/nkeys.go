package launch

import (
	"fmt"

	"github.com/trustmesh/trustmesh/internal/meshfile"
)

// PublicNKeys returns, by id, the key of each component that logs in to NATS with one.
func PublicNKeys(f *meshfile.File) (map[string]string, error) {
	keys := map[string]string{}
	for _, c := range f.Components {
		if f.Broker.ClientCAFile != "" || c.Login.NKey+c.Login.NKeyFile == "" {
			continue
		}
		login, err := publicLogin(f, c)
		if err != nil {
			return nil, fmt.Errorf("the login of %s: %w", c.ID, err)
		}
		keys[c.ID] = login.NKey
	}
	return keys, nil
}
