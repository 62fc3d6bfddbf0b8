package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// minRounds keeps a median meaningful when a machine is too busy for the budget.
const minRounds = 5

// contest times our code beside a baseline. The two take turns in short batches,
// so that whatever else the machine does weighs on both.
type contest struct {
	// prepare, if set, makes the next batch's inputs. It is not timed.
	prepare func() error
	// batch is how many times each side runs in one turn.
	batch int
	// units, if set, is how many of the things measured one run stands for.
	units int
	// Each side gets the run's place in the batch, and fails on a wrong result.
	ours, baseline func(i int) error
}

// result holds times for one operation.
type result struct {
	// ours and baseline are medians over the rounds.
	ours, baseline time.Duration
	// ratio is of those medians, which are blind to rare pauses. totalRatio is of
	// the summed times, which count every pause, other programs' included.
	ratio, totalRatio float64
	rounds            int
}

// run plays one round to warm up, and then rounds until the budget is spent.
func (c contest) run(ctx context.Context, budget time.Duration, now func() time.Time) (result, error) {
	if _, err := c.round(0, now); err != nil {
		return result{}, err
	}
	var ours, baseline []time.Duration
	for began := now(); len(ours) < minRounds || now().Sub(began) < budget; {
		took, err := c.round(len(ours)%2, now)
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return result{}, err
		}
		ours, baseline = append(ours, took[0]), append(baseline, took[1])
	}
	each := time.Duration(c.batch * max(c.units, 1))
	ourMedian, theirMedian := percentile(ours, 50), percentile(baseline, 50)
	return result{
		ours: ourMedian / each, baseline: theirMedian / each, rounds: len(ours),
		ratio: float64(ourMedian) / float64(theirMedian), totalRatio: float64(sum(ours)) / float64(sum(baseline)),
	}, nil
}

// round times a batch of ours and one of the baseline; first says which begins.
func (c contest) round(first int, now func() time.Time) (took [2]time.Duration, err error) {
	if c.prepare != nil {
		if err := c.prepare(); err != nil {
			return took, fmt.Errorf("prepare: %w", err)
		}
	}
	for _, side := range [2]int{first, 1 - first} {
		run, began := [2]func(int) error{c.ours, c.baseline}[side], now()
		for i := range c.batch {
			if err := run(i); err != nil {
				return took, fmt.Errorf("%s: %w", [2]string{"our side", "the baseline"}[side], err)
			}
		}
		took[side] = now().Sub(began)
	}
	return took, nil
}

// percentile goes by nearest rank. It sorts times, of which there must be one.
func percentile(times []time.Duration, percent int) time.Duration {
	slices.Sort(times)
	return times[(len(times)*percent+99)/100-1]
}

func sum(times []time.Duration) (total time.Duration) {
	for _, t := range times {
		total += t
	}
	return total
}
