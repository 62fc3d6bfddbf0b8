// Command replica is `trustmesh run ID` for a soak. It starts the same components,
// with two differences: its agents write to a history, and its clock is off by the
// duration in the file `clock`.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/bridge"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	if len(os.Args) != 3 {
		return errors.New("usage: replica run ID")
	}
	file, err := meshfile.Load("trustmesh.yaml", "")
	if err != nil {
		return err
	}
	c, findErr := file.Find(os.Args[2])
	monitor, monitorErr := launch.MonitorAddress(c, "")
	record, recordErr := history.Open(os.Getenv("SOAK_HISTORY"))
	log, logErr := zap.NewDevelopment(zap.IncreaseLevel(zap.InfoLevel), zap.WithCaller(false), zap.AddStacktrace(zap.PanicLevel))
	if err := errors.Join(findErr, monitorErr, recordErr, logErr); err != nil {
		return err
	}
	c.Login, c.MonitorListen = launch.LoginFromEnv(c.Login), monitor
	a := &agents{history: record, replica: fmt.Sprint(os.Getenv("RIG_REPLICA"), ".", os.Getpid())}
	if hub := file.FirstHub(c); hub != "" {
		if a.tools, err = bridge.NewClient(bridge.Config{Hub: hub, Logger: log}); err != nil {
			return err
		}
	}
	mesh, err := launch.Run(ctx, file, c, launch.Options{
		Logger: log, Now: followClock(ctx), Handlers: map[string]agent.Handler{"front": a.front, "worker": a.worker},
	})
	if err != nil {
		return err
	}
	defer mesh.Stop()
	fmt.Println("ready")
	select {
	case <-ctx.Done():
		return nil
	case err := <-mesh.Failed():
		return err
	}
}

// followClock gives times with no monotonic reading, or a step would not show in
// their differences.
func followClock(ctx context.Context) func() time.Time {
	var offset atomic.Int64
	go func() {
		for routines.Sleep(ctx, 100*time.Millisecond) {
			text, _ := os.ReadFile("clock") // Until there is one, the clock is right.
			if d, err := time.ParseDuration(string(text)); err == nil {
				offset.Store(int64(d))
			}
		}
	}()
	return func() time.Time { return time.Now().Round(0).Add(time.Duration(offset.Load())) }
}
