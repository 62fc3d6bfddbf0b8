// Command bench measures the product's own code paths beside what a program could
// use instead. docs/performance.md explains each figure, and has the current ones.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/pprof"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const (
	fullBudget  = 5 * time.Second
	quickBudget = time.Second
)

type options struct {
	json, quick bool
	only        []string
	profile     string
	// budget is how long each measurement runs.
	budget time.Duration
	// components and revocations size the large registry of registry_growth.
	components, revocations int
	// clients are the numbers of clients that load the gateway.
	clients []int
	// memory_growth sends fillTasks, and then measures over tasks.
	fillTasks, tasks int64
}

func main() {
	o := options{
		budget: fullBudget, components: 10_000, revocations: 100_000, clients: []int{1, 64, 640},
		fillTasks: int64(longestWindow / taskInterval), tasks: 1_000_000,
	}
	flag.BoolVar(&o.json, "json", false, "print one object of the ratios that have a target, by name")
	flag.BoolVar(&o.quick, "quick", false, "measure each for one second, not five, and leave out idle_memory")
	flag.StringVar(&o.profile, "cpuprofile", "", "write a processor profile to this `file`")
	flag.Func("only", "measure only these `names`, joined by commas: "+strings.Join(names(), ", "), func(list string) error {
		o.only = append(o.only, strings.Split(list, ",")...)
		return nil
	})
	if flag.Parse(); o.quick {
		o.budget = quickBudget
	}
	_, _, err := o.chosen()
	if err == nil && flag.NArg() > 0 {
		err = errors.New("it takes no arguments: name a measurement with -only")
	}
	if err != nil {
		exit(2, err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err = profiled(o.profile, func() error { return run(ctx, o, os.Stdout) })
	if stop(); err != nil {
		exit(1, err)
	}
}

func exit(code int, err error) {
	fmt.Fprintln(os.Stderr, "bench:", err)
	os.Exit(code)
}

func profiled(path string, f func() error) error {
	if path == "" {
		return f()
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	if err = pprof.StartCPUProfile(file); err == nil {
		err = f()
		pprof.StopCPUProfile()
	}
	return errors.Join(err, file.Close())
}

// run fails on a wrong result, never on a slow one: a busy machine can cause that.
func run(ctx context.Context, o options, w io.Writer) error {
	ratios, tables, err := o.chosen()
	if err != nil {
		return err
	}
	results := make([]result, len(ratios))
	for i, c := range ratios {
		if err := staged(ctx, o, c.name, func(s *stage) error {
			contest, err := c.start(s)
			if err == nil {
				results[i], err = contest.run(ctx, o.budget, time.Now)
			}
			return err
		}); err != nil {
			return err
		}
	}
	if o.json {
		return printJSON(w, ratios, results)
	}
	if err := printRatios(w, ratios, results); err != nil {
		return err
	}
	for _, study := range tables {
		out := newTable(w, study.title)
		if err := staged(ctx, o, study.name, func(s *stage) error { return study.run(s, out) }); err != nil {
			return err
		}
		if err := out.Flush(); err != nil {
			return err
		}
	}
	return nil
}

func staged(ctx context.Context, o options, name string, f func(*stage) error) error {
	runtime.GC() // What the last measurement left is not this one's to collect.
	s := &stage{options: o, ctx: ctx}
	defer s.close()
	if err := f(s); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func printJSON(w io.Writer, ratios []comparison, results []result) error {
	byName := map[string]float64{}
	for i, c := range ratios {
		byName[c.name] = results[i].ratio
	}
	_, err := fmt.Fprintf(w, "%s\n", must(strictjson.Marshal(byName)))
	return err
}

func printRatios(w io.Writer, ratios []comparison, results []result) error {
	if _, err := fmt.Fprintf(w, "%s on %s/%s with %d cores\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0)); err != nil || len(ratios) == 0 {
		return err
	}
	out := newTable(w, "Median times, ours over the baseline")
	out.row("Name", "Ours", "Baseline", "Ratio", "Of totals", "Rounds", "At most")
	for i, c := range ratios {
		r, target := results[i], ""
		if c.target > 0 {
			target = fmt.Sprintf("%g %s", c.target, verdict(r.ratio, c.target))
		}
		out.row(c.name, brief(r.ours), brief(r.baseline), fmt.Sprintf("%.3f", r.ratio), fmt.Sprintf("%.3f", r.totalRatio), fmt.Sprint(r.rounds), target)
	}
	return out.Flush()
}
