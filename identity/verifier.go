package identity

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/memo"
	"github.com/trustmesh/trustmesh/internal/observe"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

// Verifier checks what arrives at one replica of a component. It is safe for
// concurrent use.
type Verifier struct {
	cfg      Config
	keys     *registry.Registry
	instance trustcard.Instance // zero unless it is a [Member]'s
	replays  replayMemory
	ended    signerSets
	seen     *memo.Map[string, *link]
	meter    observe.Meter
	refusals sync.Map // Reason → *atomic.Uint64
}

// NewVerifier returns a verifier that trusts the keys in a registry.
func NewVerifier(cfg Config, keys *registry.Registry) (*Verifier, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	if keys == nil {
		return nil, errors.New("a verifier needs a registry")
	}
	return &Verifier{
		cfg: cfg, keys: keys, meter: observe.From(context.Background()).Meter, seen: memo.New[string, *link](rememberedLinkBytes),
		replays: replayMemory{signerSets{share: cfg.Settings.ReplayShare, window: max(cfg.Settings.ClockSkew, minFreshness)}},
		ended:   signerSets{share: cfg.Settings.ReplayShare, window: endedWindow},
	}, nil
}

// Verify runs every check on a request, and the first failure decides. The
// error is a [*Refusal]. It makes no network call. The signature of a link that
// it has accepted before may be remembered; every other check runs every time.
func (v *Verifier) Verify(m broker.Message) (*Request, error) {
	c := v.begin(m)
	steps := checks
	if v.cfg.Settings.Disabled {
		steps = checksWithoutTrust
	}
	for _, step := range steps {
		if refusal := step.run(c); refusal != nil {
			return nil, c.addressed(refusal)
		}
	}
	if refusal := c.record(); refusal != nil {
		return nil, c.addressed(refusal)
	}
	c.remember()
	return c.request(), nil
}

// Admit is [Verifier.Verify] for a component that serves. It lets a request
// under an unknown key wait for the card (see [registry.Registry.Resolve]), and
// logs and counts a refusal. It calls done once, with one argument nil.
func (v *Verifier) Admit(m broker.Message, done func(*Request, *Refusal)) {
	var request *Request
	var took time.Duration // of the check that decided, without any wait before it
	v.keys.Resolve(m.Size(), func() (err error) {
		began := time.Now()
		request, err = v.Verify(m)
		took = time.Since(began)
		return err
	}, func(err error) {
		refusal, refused := errors.AsType[*Refusal](err)
		result := observe.OK
		if refused {
			result = string(refusal.Reason)
			v.count(refusal.Reason)
			v.cfg.Logger.Warn("refused a request", zap.String("reason", string(refusal.Reason)),
				zap.String("task_id", refusal.TaskID), zap.Error(refusal.cause))
		}
		v.meter.Verified(observe.Request, result, took)
		done(request, refusal)
	})
}

func (v *Verifier) count(reason Reason) {
	value, _ := v.refusals.LoadOrStore(reason, new(atomic.Uint64))
	if counter, ok := value.(*atomic.Uint64); ok {
		counter.Add(1)
	}
}

// Refusals returns how many requests [Verifier.Admit] has refused, by reason.
func (v *Verifier) Refusals() map[Reason]uint64 {
	counts := map[Reason]uint64{}
	for key, value := range v.refusals.Range {
		reason, _ := key.(Reason)
		if counter, ok := value.(*atomic.Uint64); ok {
			counts[reason] = counter.Load()
		}
	}
	return counts
}
