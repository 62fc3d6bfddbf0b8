package meshfile

import (
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/yamlconf"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Values of iam.bootstrap.
const (
	BootstrapByToken     = "token"
	BootstrapFirstCaller = "first_caller"
)

// IAMSettings is the iam block.
type IAMSettings struct {
	Database  string  `yaml:"database"`
	Bootstrap string  `yaml:"bootstrap"`
	LoginTTL  Seconds `yaml:"login_ttl_seconds"`
}

func (s IAMSettings) check(block yamlconf.Node) error {
	if s.Bootstrap != BootstrapByToken && s.Bootstrap != BootstrapFirstCaller {
		return block.At("bootstrap").Errorf("bootstrap must be %s or %s", BootstrapByToken, BootstrapFirstCaller)
	}
	return checkDatabase(block, s.Database)
}

// IAM returns the id of the mesh's iam component, or "".
func (f *File) IAM() string {
	for _, c := range f.Components {
		if c.Type == trustcard.IAM {
			return c.ID
		}
	}
	return ""
}

// Trust is a component's trust settings in this mesh.
func (f *File) Trust(c Component) identity.Settings {
	settings := c.Trust()
	settings.IAM, settings.BaseForm = f.IAM(), !c.Binding
	if c.Type == trustcard.IAM { // It keeps revocations for the longest turn of any.
		for _, other := range f.Components {
			if turn := other.Agent.MaxTurn.Duration(); turn > settings.TurnLimit(0) {
				settings.MaxTurn = turn
			}
		}
	}
	return settings
}
