package authz

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/iam/allowall"
	"github.com/trustmesh/trustmesh/iam/cedar"
	"github.com/trustmesh/trustmesh/iam/rbac"
	"github.com/trustmesh/trustmesh/internal/authoriser"
)

// Gateway is the gateway that an authoriser is opened for.
type Gateway struct {
	ID string
	// HomeIdP is its single-sign-on provider as Claims.IdP spells it. The default is "local".
	HomeIdP string //nolint:revive // Identity provider is spelled IdP.
	// IAM is its client for the mesh's iam component, if there is one.
	IAM iam.Regime
	// Regimes are those that the program gave by name, for the type custom.
	Regimes map[string]iam.Regime
	Logger  *zap.Logger
}

// Open returns the authoriser, and logs which it is and where that was chosen.
// For the type local, and for custom on the broker, it is g.IAM itself.
func (c Config) Open(g Gateway) (regime iam.Regime, stop func(), err error) {
	g.HomeIdP, g.Logger = cmp.Or(g.HomeIdP, "local"), cmp.Or(g.Logger, zap.NewNop())
	if regime, stop, err = c.open(g); err != nil {
		return nil, nil, c.place(err)
	}
	log := g.Logger.With(zap.String("authorization", string(c.Type)), zap.String("from", c.From))
	switch c.Type {
	case None:
		log.Warn("authorisation is off: every user who can sign in may do everything, administration included")
	case DenyAll:
		log.Warn("every request is refused: add {type: iam, id: iam} to the mesh, or choose a type in authorization_service")
	default:
		log.Info("chose the authoriser")
	}
	return regime, stop, nil
}

func (c Config) open(g Gateway) (iam.Regime, func(), error) {
	switch b := c.block; {
	case c.Type == RBAC:
		regime, err := rbac.Open(rbac.Config{
			RolesFile: b.RolesPath, UsersFile: b.UsersPath, DefaultRoles: b.DefaultRoles, ClaimKey: b.Claims.Key, ClaimRoles: b.Claims.Mappings,
			Gateway: g.ID, HomeIdP: g.HomeIdP, Logger: g.Logger,
		})
		return regime, regime.Close, err
	case c.Type == Cedar:
		regime, err := cedar.Open(cedar.Config{PolicyFile: b.PolicyPath, Gateway: g.ID, HomeIdP: g.HomeIdP, Logger: g.Logger})
		return regime, regime.Close, err
	case c.Type == None:
		return allowall.New(), func() {}, nil
	case c.Type == Custom && b.Regime != "":
		if g.Regimes[b.Regime] == nil {
			return nil, nil, c.node.At("regime").Errorf("this program has no regime %.60q, only %q: run the gateway from the program that has it", b.Regime, slices.Sorted(maps.Keys(g.Regimes)))
		}
		return g.Regimes[b.Regime], func() {}, nil
	case c.Type == Custom, c.Type == Local:
		if g.IAM == nil {
			return nil, nil, errors.New("the authoriser is the iam component, and the gateway has no client for it")
		}
		return g.IAM, func() {}, nil
	}
	return iam.DenyAll(), func() {}, nil
}

// place gives the block's file and line to a fault that lies in the block.
func (c Config) place(err error) error {
	if fault, ok := errors.AsType[*authoriser.SettingError](err); ok {
		return c.node.At(fault.Keys...).Errorf("%w", fault.Err)
	}
	if fault, ok := errors.AsType[*fs.PathError](err); ok {
		keys := map[string]string{
			c.block.RolesPath: "role_to_scope_definitions_path", c.block.UsersPath: "user_to_role_assignments_path", c.block.PolicyPath: "policy_path",
		}
		return c.node.At(keys[fault.Path]).Errorf("%s: %w", keys[fault.Path], err)
	}
	return err
}
