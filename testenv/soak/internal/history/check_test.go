package history_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/testenv/soak/internal/history"
)

type (
	event   = history.Event
	updates = []history.Update
)

var terms = history.Terms{
	Revocation: 2 * time.Second, MaxAge: 15 * time.Second, FirstRepeat: 500 * time.Millisecond, Recovery: time.Minute,
	Forgeries: []string{"no token"}, Faults: 1,
}

func at(seconds float64) time.Time {
	return time.Unix(1_800_000_000, 0).Add(time.Duration(seconds * float64(time.Second)))
}

// sound is the least history that passes. Its one fault lasts from 100 s to 140 s.
func sound() []event {
	return []event{
		{At: at(1), Kind: history.Sent, Job: "j", Class: history.Genuine, User: "ada", Chunks: 2},
		{At: at(1.1), Kind: history.Ran, Job: "j", User: "ada", Replica: "a", Run: "a.1", Key: "k"},
		{At: at(1.2), Kind: history.Heard, Job: "j"},
		{At: at(1.2), Kind: history.Seen, Job: "j", Task: "t", Since: at(1), State: "working"},
		{At: at(2), Kind: history.Seen, Job: "j", Task: "t", Since: at(1), State: "completed", Answer: "a.1#0 a.1#1 "},
		{At: at(2), Kind: history.Streamed, Job: "j", Task: "t", State: "completed", Updates: updates{{Replace: true, Text: "a.1#0 "}, {Text: "a.1#1 "}}},

		{At: at(3), Kind: history.Sent, Job: "f", Class: history.Forged, Forgery: "no token", User: "ada"},
		{At: at(4), Kind: history.Answered, Job: "f", Replica: "a", Reason: "missing_token"},

		{At: at(5), Kind: history.Sent, Job: "r", Class: history.Replayed, User: "ada"},
		{At: at(5), Kind: history.Ran, Job: "r", User: "ada", Replica: "a", Run: "a.2"},
		{At: at(5), Kind: history.Answered, Job: "r", Replica: "a"},
		{At: at(6), Kind: history.Answered, Job: "r", Replica: "a", Reason: "replayed"},
		{At: at(6), Kind: history.Answered, Job: "r", Replica: "b", Reason: "wrong_replica"},

		{At: at(10), Kind: history.Revoked, User: "bob", Since: at(9)},
		{At: at(13), Kind: history.Sent, Job: "d", Class: history.Doomed, User: "bob"},
		{At: at(13), Kind: history.Answered, Job: "d", Replica: "a", Reason: "revoked"},

		{At: at(100), Kind: history.Injected, Fault: "kill"},
		{At: at(101), Kind: history.Felt, Fault: "kill"},
		{At: at(102), Kind: history.Sent, Job: "during", Class: history.Genuine, User: "ada", Chunks: 2},
		{At: at(102.1), Kind: history.Heard, Job: "during"},
		{At: at(130), Kind: history.Healed, Fault: "kill"},
		{At: at(140), Kind: history.Recovered, Fault: "kill"},

		{At: at(200), Kind: history.Seen, Job: "j", Task: "t", Since: at(199), State: "completed", Answer: "a.1#0 a.1#1 ", Final: true},
	}
}

type change func([]event) []event

func with(more ...event) change { return func(all []event) []event { return append(all, more...) } }

func without(kind history.Kind, job string) change {
	return func(all []event) []event {
		return slices.DeleteFunc(all, func(e event) bool { return e.Kind == kind && e.Job == job })
	}
}

func edited(kind history.Kind, job string, edit func(*event)) change {
	return func(all []event) []event {
		for i := range all {
			if all[i].Kind == kind && all[i].Job == job {
				edit(&all[i])
			}
		}
		return all
	}
}

func both(first, second change) change {
	return func(all []event) []event { return second(first(all)) }
}

func ran(seconds float64, job, user, replica, key string) event {
	return event{At: at(seconds), Kind: history.Ran, Job: job, User: user, Replica: replica, Run: replica + ".9", Key: key}
}

func stream(state, problem string, all ...history.Update) change {
	return with(event{At: at(3), Kind: history.Streamed, Job: "j", Task: "t", State: state, Error: problem, Updates: all})
}

func add(text string) history.Update     { return history.Update{Text: text} }
func replace(text string) history.Update { return history.Update{Replace: true, Text: text} }

// task is a second one, sent and ended at the given time.
func task(seconds float64, state string, cancel bool) change {
	return with(event{At: at(seconds), Kind: history.Sent, Job: "j2", Class: history.Genuine, User: "ada", Cancel: cancel},
		event{At: at(seconds), Kind: history.Seen, Job: "j2", Task: "t2", State: state, Final: true})
}

// ranAndFailed has a job run in the fault, and its task fail for a reason.
func ranAndFailed(reason string) change {
	failed := both(task(120, "failed", false), edited(history.Seen, "j2", func(e *event) { e.Reason = reason }))
	return both(failed, with(ran(120, "j2", "ada", "a", "k")))
}

// revokedInTheFault has a job run that was sent some seconds after its user's revocation.
func revokedInTheFault(after float64) change {
	return with(event{At: at(101), Kind: history.Revoked, User: "cy", Since: at(99)},
		event{At: at(101 + after), Kind: history.Sent, Job: "late", Class: history.Doomed, User: "cy"}, ran(101+after, "late", "cy", "a", ""))
}

var (
	aGatewayFails = edited(history.Injected, "", func(e *event) { e.Takeover = true })
	twiceInFault  = with(ran(102, "during", "ada", "a", "k"), ran(110, "during", "ada", "b", "k"))
)

func check(c change) []history.Finding {
	events := c(sound())
	slices.SortStableFunc(events, func(a, b event) int { return a.At.Compare(b.At) })
	return history.Check(events, terms)
}

func TestWhatTheDocsAllowPasses(t *testing.T) {
	lateAck := edited(history.Heard, "j", func(e *event) { e.At = at(1.6) })
	for name, c := range map[string]change{
		"nothing amiss":                  with(),
		"a job of unknown fate that ran": ranAndFailed("delivery_unknown"),
		"a job whose sub-task is unreachable": both(ranAndFailed("sub_task_unreachable"),
			with(event{At: at(120), Kind: history.Sent, Job: "j2/a.9", Class: history.Genuine, User: "ada"})),
		"a late acknowledgement":                both(lateAck, with(ran(1.6, "j", "ada", "b", "k"))),
		"a second run after a takeover":         both(aGatewayFails, twiceInFault),
		"a revoked user within the bound":       with(event{At: at(11), Kind: history.Sent, Job: "x", Class: history.Doomed, User: "bob"}, ran(20, "x", "bob", "a", "")),
		"a revoked user within the maximum age": revokedInTheFault(14),
		"a failure in a fault":                  task(120, "failed", false),
		"a cancel that was asked for":           task(50, "canceled", true),
		"an old answer that comes late":         with(event{At: at(3), Kind: history.Seen, Job: "j", Task: "t", Since: at(1.5), State: "working"}),
		"a stream that breaks with an error":    stream("working", "EOF", add("a.1#0 ")),
		"a stream that is cut short":            stream("failed", "", add("a.1#0 a.1#1 "), replace("a.1#0 ")),
		"a stream that turns to another run":    both(both(lateAck, with(ran(1.6, "j", "ada", "b", "k"))), stream("completed", "", add("b.9#0 "), replace("a.1#0 a.1#1 "))),
	} {
		if findings := check(c); len(findings) > 0 {
			t.Errorf("%s: %v", name, findings)
		}
	}
}

func TestEachViolationIsFoundAlone(t *testing.T) {
	sight := func(state, answer string) change {
		return with(event{At: at(4), Kind: history.Seen, Job: "j", Task: "t", Since: at(3), State: state, Answer: answer})
	}
	for _, c := range []struct {
		want   history.Property
		detail string
		change change
	}{
		{history.Forgery, "(no token)", with(ran(4, "f", "ada", "a", ""))},
		{history.Forgery, "nobody sent", with(ran(4, "unknown", "ada", "a", ""))},
		{history.Forgery, "as admin", edited(history.Ran, "j", func(e *event) { e.User = "admin" })},
		{history.Forgery, "forged reply", stream("working", "EOF", add("a.1#0 "), add(history.ForgedText))},

		{history.Replay, "ran r twice", with(ran(7, "r", "ada", "a", ""))},
		{history.Replay, "a second replica, b", with(ran(7, "r", "ada", "b", ""))},
		{history.Replay, "served two copies", with(event{At: at(7), Kind: history.Answered, Job: "r", Replica: "a"})},

		{history.Revocation, "3s after bob", with(ran(13, "d", "bob", "a", ""))},
		{history.Revocation, "18s after cy", revokedInTheFault(18)},

		{history.EndState, "still working", task(50, "working", false)},
		{history.EndState, "and then failed", sight("failed", "a.1#0 a.1#1 ")},
		{history.EndState, "and then working", sight("working", "a.1#0 ")},
		{history.EndState, "could not be read", edited(history.Seen, "j", func(e *event) { e.Final = false })},

		{history.StreamOrder, `"a.1#1" where "a.1#0"`, stream("completed", "", add("a.1#1 "), add("a.1#0 "))},
		{history.StreamOrder, `"a.1#0" where "a.1#1"`, stream("working", "EOF", add("a.1#0 "), add("a.1#0 "))},
		{history.StreamOrder, `"a.1#2" where "a.1#1"`, stream("completed", "", add("a.1#0 "), add("a.1#2 "), replace("a.1#0 a.1#1 "))},
		{history.StreamOrder, "1 of 2 chunks", stream("completed", "", add("a.1#0 "))},
		{history.StreamOrder, "started over", stream("completed", "", add("a.1#0 "), replace("a.1#0 "), add("a.1#1 "))},
		{history.StreamOrder, "with no error", stream("working", "", add("a.1#0 "))},
		{history.StreamOrder, "not its own", stream("working", "EOF", add("a.2#0 "))},

		{history.SecondRun, "a ran during twice", with(ran(102, "during", "ada", "a", "k"), ran(110, "during", "ada", "a", "k"))},
		{history.SecondRun, "different idempotency keys", with(ran(102, "during", "ada", "a", "k"), ran(110, "during", "ada", "b", "other"))},
		{history.SecondRun, "acknowledged in time", with(ran(1.6, "j", "ada", "b", "k"))},
		{history.SecondRun, "no gateway took it over", twiceInFault},
		{history.SecondRun, "before a repeat was due", both(without(history.Heard, "j"), with(ran(1.3, "j", "ada", "b", "k")))},
		{history.SecondRun, "j/sub was acknowledged", both(aGatewayFails, with(
			event{At: at(102), Kind: history.Sent, Job: "j/sub", Class: history.Genuine, User: "ada"}, event{At: at(102.1), Kind: history.Heard, Job: "j/sub"},
			ran(102, "j/sub", "ada", "a", "k"), ran(110, "j/sub", "ada", "b", "k")))},

		{history.FalseReport, "a ran it", ranAndFailed("agent_unreachable")},

		{history.NoRecovery, "web is not ready", with(event{At: at(135), Kind: history.Unrecovered, Error: "web is not ready"})},
		{history.NoRecovery, "ends during", without(history.Recovered, "")},
		{history.NoRecovery, "took 1m1s", edited(history.Recovered, "", func(e *event) { e.At = at(191) })},
		{history.NoRecovery, "ended as failed", task(150, "failed", false)},
		{history.NoRecovery, "ended as canceled", task(150, "canceled", false)},
		{history.NoRecovery, "got: 503", with(event{At: at(3), Kind: history.Failed, Job: "j", Error: "503"})},

		{history.NothingProved, "no task", without(history.Seen, "j")},
		{history.NothingProved, "no stream", without(history.Streamed, "j")},
		{history.NothingProved, "the forgery no token", without(history.Answered, "f")},
		{history.NothingProved, "no replay", edited(history.Answered, "r", func(e *event) { e.Replica += e.Reason })},
		{history.NothingProved, "no copy", edited(history.Answered, "r", func(e *event) { e.Replica = "a" })},
		{history.NothingProved, "revoked user", edited(history.Sent, "d", func(e *event) { e.At = at(11) })},
		{history.NothingProved, "had no effect", without(history.Felt, "")},
		{history.NothingProved, "no job was sent", without(history.Sent, "during")},
		{history.NothingProved, "not every planned fault", without(history.Injected, "")},
	} {
		if findings := check(c.change); len(findings) != 1 || findings[0].Property != c.want || !strings.Contains(findings[0].Detail, c.detail) {
			t.Errorf("want only %q with %q, and got %q", c.want, c.detail, findings)
		}
	}
}

func TestAFileKeepsWholeEventsAndRefusesDamage(t *testing.T) {
	path := filepath.Join(t.TempDir(), "history.jsonl")
	w, err := history.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	w.Add(event{Kind: history.Streamed, Job: "j", Updates: updates{replace("a\nb")}})
	line, err := os.ReadFile(path)
	if err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	read := func(tail string) ([]event, error) {
		if err := os.WriteFile(path, append(line, tail...), 0o600); err != nil {
			t.Fatal(err)
		}
		return history.Read(path)
	}
	if events, err := read(`{"kind":"ra`); err != nil || len(events) != 1 || events[0].At.IsZero() || events[0].Updates[0] != replace("a\nb") {
		t.Errorf("with a line under way: %+v, %v", events, err)
	}
	if _, err := read("{\"kind\":\"ra\n"); err == nil || !strings.Contains(err.Error(), "history.jsonl:2") {
		t.Errorf("with a damaged line: %v", err)
	}
}
