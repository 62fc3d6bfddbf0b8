package history

import (
	"fmt"
	"time"
)

// Property is one thing that must hold of a history.
type Property string

// The properties, named as their violations.
const (
	Forgery       Property = "a forged message was taken"
	Replay        Property = "a copy of a message was taken"
	Revocation    Property = "a handler ran for a revoked user"
	EndState      Property = "a task did not reach exactly one end"
	StreamOrder   Property = "an answer lost, repeated or reordered a chunk"
	SecondRun     Property = "a job ran twice without cause"
	FalseReport   Property = "a job ran that was reported as not delivered"
	NoRecovery    Property = "the mesh did not recover"
	NothingProved Property = "the run proves nothing"
)

// Finding is one violation.
type Finding struct {
	Property Property
	Detail   string
}

func (f Finding) String() string { return string(f.Property) + ": " + f.Detail }

// Terms are the documented bounds under a run's settings, and what it set out to try.
type Terms struct {
	// Revocation is how long a revocation may take to bind when nothing is wrong,
	// and MaxAge how long when a verifier may be cut off.
	Revocation, MaxAge time.Duration
	// FirstRepeat is how long a caller waits for an acknowledgement before it asks again.
	FirstRepeat time.Duration
	// Recovery is how long the mesh may take to work again once a fault is over.
	Recovery time.Duration
	// Forgeries must each have reached an agent.
	Forgeries []string
	// Faults is how many were planned.
	Faults int
}

type checker struct {
	*index
	Terms
	findings []Finding
}

// Check returns every violation in a history, whose events are in the order of their times.
func Check(events []Event, terms Terms) []Finding {
	c := &checker{index: newIndex(events), Terms: terms}
	for _, j := range c.jobs {
		c.checkForgery(j)
		c.checkReplay(j)
		c.checkRevocation(j)
		c.checkSecondRuns(j)
	}
	for _, task := range c.tasks {
		c.checkEnd(task)
		c.checkUnreachable(task)
		for _, sight := range c.seen[task] {
			c.checkAnswer(sight, sight.Answer, sight.State)
		}
	}
	for _, stream := range c.streams {
		c.checkStream(stream)
	}
	c.checkRecovery()
	c.checkSubstance()
	return c.findings
}

func (c *checker) found(p Property, format string, args ...any) {
	c.findings = append(c.findings, Finding{p, fmt.Sprintf(format, args...)})
}
