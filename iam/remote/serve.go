package remote

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/service"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Serve answers gateways from a regime until stop is called. It returns once
// calls can arrive. The member must be of type iam.
func Serve(ctx context.Context, member *identity.Member, regime iam.Regime) (stop func(), err error) {
	if self := member.Component(); self.Type() != trustcard.IAM {
		return nil, fmt.Errorf("%s cannot serve a regime: gateways believe only a component of type iam", self)
	}
	return service.Serve(ctx, member, func(ctx context.Context, method string, raw json.RawMessage) (json.RawMessage, *service.Error) {
		result, err := call(ctx, regime, method, raw)
		if err != nil {
			return nil, toWire(err)
		}
		return result, nil
	})
}

func call(ctx context.Context, regime iam.Regime, method string, raw json.RawMessage) (json.RawMessage, error) {
	var p params
	if err := strictjson.Unmarshal(raw, &p); err != nil {
		return nil, err
	}
	switch method {
	case methodAuthenticate:
		return encode(regime.Authenticate(ctx, p.Credential))
	case methodAuthorise:
		return encode(regime.AuthoriseMany(ctx, p.Identity, p.Checks))
	case methodAttest:
		return encode(regime.Attest(ctx, p.Identity, p.Flows))
	case methodManage:
		return regime.Manage(ctx, p.Identity, p.Operation, p.Body)
	}
	return nil, fmt.Errorf("%w: the method %.40q", iam.ErrNotSupported, method)
}

func encode[T any](result T, err error) (json.RawMessage, error) {
	if err != nil {
		return nil, err
	}
	return strictjson.Marshal(result)
}
