package main

import (
	"github.com/trustmesh/trustmesh/identity"
)

const (
	// A batch is short enough that most run without being descheduled.
	batchSize = 8
	chainHops = 5

	fewComponents = 10
)

// parsedBy returns the side that has a library parse the batch's tokens.
func (r *requests) parsedBy(parse library) func(int) error {
	return func(i int) error { return wantUser(parse(r.token(i), r.signers[i].Keys.Current().Public().ECDSA())) }
}

func verifyFirst(parse library) func(*stage) (contest, error) {
	return func(*stage) (contest, error) {
		w, err := newWorld(fewComponents, 0)
		if err != nil {
			return contest{}, err
		}
		r := &requests{world: w}
		return contest{prepare: r.renew, batch: batchSize, ours: r.verifiedBy(w.verifier(0)), baseline: r.parsedBy(parse)}, nil
	}
}

// verifyRepeat shows each token to the verifier once before it is timed.
func verifyRepeat(*stage) (contest, error) {
	w, err := newWorld(fewComponents, 0)
	if err != nil {
		return contest{}, err
	}
	r := &requests{world: w, settings: identity.Settings{BaseForm: true}}
	verify := r.verifiedBy(w.verifier(0))
	return contest{batch: batchSize, ours: verify, baseline: r.parsedBy(golangJWT), prepare: func() error {
		err := r.renew()
		for i := 0; err == nil && i < batchSize; i++ {
			err = verify(i)
		}
		return err
	}}, nil
}

// verifyChain sends each request through five agents to a sixth, which has seen none of its links.
func verifyChain(*stage) (contest, error) {
	w, err := newWorld(fewComponents, 0)
	if err != nil {
		return contest{}, err
	}
	var verifiers []*identity.Verifier
	var chain []string
	for agent := range chainHops {
		verifiers, chain = append(verifiers, w.verifier(agent)), append(chain, w.agents[agent].Component.ID())
	}
	r := &requests{world: w}
	return contest{batch: batchSize, ours: r.verifiedBy(w.verifier(chainHops), chain...), baseline: r.parsedBy(golangJWT), prepare: func() error {
		if err := r.renew(); err != nil {
			return err
		}
		for agent, verifier := range verifiers {
			signer := must(identity.NewSigner(w.agents[agent]))
			for i, m := range r.batch {
				request, err := verifier.Verify(m)
				if err != nil {
					return err
				}
				r.batch[i] = must(signer.SignHop(request, nil, w.outgoing(agent+1, request.NewSubTask()))).Message
			}
		}
		return nil
	}}, nil
}

func registryGrowth(s *stage) (contest, error) {
	large, err := newWorld(s.components, s.revocations)
	if err != nil {
		return contest{}, err
	}
	small, err := newWorld(fewComponents, 0)
	if err != nil {
		return contest{}, err
	}
	many, few := &requests{world: large}, &requests{world: small}
	return contest{batch: batchSize, ours: many.verifiedBy(large.verifier(0)), baseline: few.verifiedBy(small.verifier(0)), prepare: func() error {
		if err := many.renew(); err != nil {
			return err
		}
		return few.renew()
	}}, nil
}
