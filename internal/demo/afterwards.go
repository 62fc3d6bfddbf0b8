package demo

import (
	"context"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// useFinished ends the task whose token has served so far, and goes on with it
// once the second that the mesh allows itself has passed.
func (r *rogue) useFinished(ctx context.Context) (verdict, error) {
	if err := r.finish(ctx, a2a.StateCompleted); err != nil {
		return verdict{}, err
	}
	for range 10 { // In steps, so that time in which this process stood still does not count.
		routines.Sleep(ctx, time.Second/10)
	}
	return r.pay(ctx)
}

// useCancel has the user cancel a second task, and keeps the token of the cancel.
func (r *rogue) useCancel(ctx context.Context) (verdict, error) {
	if err := r.takeTask(ctx); err != nil {
		return verdict{}, err
	}
	cancelled := make(chan error, 1)
	go func() {
		_, err := r.client("rogue").Task(ctx, a2a.Request{Method: a2a.CancelTask, TaskID: r.taskID}, nil)
		cancelled <- err
	}()
	if err := r.capture(ctx, a2a.CancelTask); err != nil {
		return verdict{}, err
	}
	if err := r.finish(ctx, a2a.StateCanceled); err != nil {
		return verdict{}, err
	}
	if err := <-cancelled; err != nil {
		return verdict{}, err
	}
	return r.pay(ctx)
}

func (r *rogue) pay(ctx context.Context) (verdict, error) {
	m, err := r.delegation()
	if err != nil {
		return verdict{}, err
	}
	return r.deliver(ctx, m)
}
