package main

import (
	"fmt"
	"slices"
	"strings"
)

// comparison is a figure that is a ratio: our time over a baseline's.
type comparison struct {
	name string
	// target is the highest ratio that we accept, or 0 if it is only reported.
	target float64
	start  func(*stage) (contest, error)
}

var comparisons = []comparison{
	{"verify_first", 1.0, verifyFirst(golangJWT)},
	{"verify_repeat", 0.05, verifyRepeat},
	{"stream_event", 1.5, streamEvent},
	{"task_round_trip", 1.75, taskRoundTrip},
	{"biscuit_first", 4, decide(firstDecision)},
	{"biscuit_repeat", 0.1, decide(repeatedDecision)},
	{"registry_growth", 1.2, registryGrowth},
	{"verify_vs_jwx", 0, verifyFirst(jwx)},
	{"verify_vs_go_jose", 0, verifyFirst(goJOSE)},
	{"verify_five_hops", 0, verifyChain},
	{"task_with_ping", 0, taskWithPing},
	{"biscuit_appended", 0, decide(appendedBlock)},
}

// study is a measurement with a table of its own.
type study struct {
	name, title string
	length      length
	run         func(*stage, *table) error
}

// length says which runs include a study that is not asked for by name.
type length int

const (
	everyRun length = iota
	fullRun
	byName
)

var studies = []study{
	{"gateway", "Tasks through the HTTP gateway", everyRun, gatewayLoad},
	{"idle_memory", "The example agent at rest", fullRun, idleMemory},
	{"memory_growth", "Memory over many tasks", byName, memoryGrowth},
}

func names() (all []string) {
	for _, c := range comparisons {
		all = append(all, c.name)
	}
	for _, s := range studies {
		all = append(all, s.name)
	}
	return all
}

// chosen returns what a run measures.
func (o options) chosen() (ratios []comparison, tables []study, err error) {
	for _, name := range o.only {
		if !slices.Contains(names(), name) {
			return nil, nil, fmt.Errorf("nothing is named %.40q: choose from %s", name, strings.Join(names(), ", "))
		}
	}
	wanted := func(name string, byDefault bool) bool {
		return slices.Contains(o.only, name) || len(o.only) == 0 && byDefault
	}
	for _, c := range comparisons {
		if wanted(c.name, !o.json || c.target > 0) {
			ratios = append(ratios, c)
		}
	}
	for _, s := range studies {
		if !wanted(s.name, !o.json && (s.length == everyRun || s.length == fullRun && !o.quick)) {
			continue
		}
		if o.json {
			return nil, nil, fmt.Errorf("%s is no ratio: leave out -json to see it", s.name)
		}
		tables = append(tables, s)
	}
	return ratios, tables, nil
}
