package agent

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/recent"
	"github.com/trustmesh/trustmesh/internal/routines"
	"github.com/trustmesh/trustmesh/internal/taskwire"
	"github.com/trustmesh/trustmesh/trustcard"
)

// allGateways stands for any gateway: they count as one caller, so a task
// outlives the gateway that started it.
const allGateways = "gateway"

type taskKey struct {
	caller string
	id     trustcard.TaskID
}

type userKey struct{ idp, subject string }

func (r request) key() taskKey {
	if r.Caller().Type() == trustcard.Gateway {
		return taskKey{allGateways, r.Task()}
	}
	return taskKey{r.Caller().String(), r.Task()}
}

func (r request) userKey() userKey { return userKey{r.User().IdP(), r.User().ID()} }

// baseForm reports whether other tasks of this user and caller may have the same id.
func (r request) baseForm() bool { return r.User().Verified() && !r.Bound() }

// scoped makes ids that the caller chose unique to this user and caller.
func (r request) scoped(ids ...string) string {
	return jws.Digest(fmt.Appendf(nil, "%q %q %q %q", r.User().IdP(), r.User().ID(), r.key().caller, ids))
}

func (r request) turnKey() string { return r.key().caller + " " + r.terms.Turn }

// rulesOut reports whether the request names another delegation than rec. It
// needs the table's lock.
func (r request) rulesOut(rec *record) bool {
	if !r.baseForm() {
		return false
	}
	follows := taskwire.Get[string](r.rpc.Metadata, taskwire.KeyFollows)
	return follows != "" && follows != rec.place.lastMessage
}

// table holds a replica's tasks, and bounds them. A record's lock may be held
// while taking the table's, never the other way round.
type table struct {
	limit int
	ran   *recent.Set
	// barred holds the turns that have been cancelled.
	barred *recent.Set
	freed  routines.Broadcast

	mu       sync.Mutex
	byKey    map[taskKey][]*record // several for several users, or under a base-form token
	running  map[*record]struct{}
	handlers int // counts a cancelled task's too, until it returns
	waiting  shelf
	ended    shelf
	stopping bool
}

// shelf holds idle records, oldest first.
type shelf struct {
	records            list.List
	bytes              int
	maxCount, maxBytes int
	retention          time.Duration
}

// place is a record's spot in the table, guarded by the table's lock.
type place struct {
	shelf       *shelf
	element     *list.Element
	since       time.Time
	bytes       int
	lastMessage string
	lastPath    identity.ReplyPath
}

func newTable(limit int) *table {
	return &table{
		limit: limit, ran: recent.New(maxRemembered, 2*endedRetention), barred: recent.New(maxRemembered, endedRetention),
		byKey: map[taskKey][]*record{}, running: map[*record]struct{}{},
		waiting: shelf{maxCount: maxWaiting, maxBytes: maxWaitingBytes, retention: waitingRetention},
		ended:   shelf{maxCount: maxEnded, maxBytes: maxEndedBytes, retention: endedRetention},
	}
}

// find returns the task that a get, cancel or subscribe means. A gateway has
// asked IAM before it signs, so it may name any user's task.
func (t *table) find(req request) *record {
	t.mu.Lock()
	defer t.mu.Unlock()
	var found *record
	for _, rec := range t.byKey[req.key()] {
		switch own := rec.user == req.userKey(); {
		case own && rec.place.lastPath.Same(req.Replies()):
			return rec
		case req.rulesOut(rec):
		case own, found == nil && req.key().caller == allGateways:
			found = rec
		}
	}
	return found
}

// lockFor returns, locked, the task that a message belongs to. If that is a new
// one, it has been given a handler's slot.
func (t *table) lockFor(req request, s *server) (rec *record, created bool, fault *a2a.Error) {
	t.mu.Lock()
	if rec = t.owner(req); rec != nil {
		t.mu.Unlock()
		rec.mu.Lock()
		return rec, false, nil
	}
	defer t.mu.Unlock()
	if req.followUp {
		return nil, false, errNotFound(req)
	}
	rec = newRecord(s, req)
	if fault := t.admit(rec, req); fault != nil {
		return nil, false, fault
	}
	rec.mu.Lock() // Nobody else can have it yet.
	t.byKey[rec.key] = append(t.byKey[rec.key], rec)
	return rec, true, nil
}

// owner finds the task for a message. Under a base-form token every delegation
// has the token's task id, so there a new message is a new task unless it names
// the task and one is waiting for it.
func (t *table) owner(req request) *record {
	var waiting *record
	for _, rec := range t.byKey[req.key()] {
		switch {
		case rec.user != req.userKey():
		case !req.baseForm(), rec.place.lastMessage == req.rpc.Message.ID:
			return rec
		case rec.place.shelf == &t.waiting && req.rpc.Message.TaskID != "" && !req.rulesOut(rec):
			waiting = rec
		}
	}
	return waiting
}

// resume gives a waiting task a handler's slot.
func (t *table) resume(rec *record, req request) *a2a.Error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if rec.place.shelf == nil { // It was let go a moment ago.
		return errNotFound(req)
	}
	return t.admit(rec, req)
}

func (t *table) admit(rec *record, req request) *a2a.Error {
	full := func(why string) *a2a.Error {
		return a2a.NewError(a2a.CodeServer, "The agent is "+why+": try again, or add a replica", taskwire.ReasonFull, req.Task().String())
	}
	switch {
	case t.stopping:
		return full("stopping")
	case t.handlers >= t.limit:
		return full(fmt.Sprintf("full, with %d tasks running", t.limit))
	}
	if fault := rec.server.late(req); fault != nil {
		return fault
	}
	if t.barred.Has(req.turnKey()) {
		return a2a.NewError(a2a.CodeServer, "The turn was cancelled before its message came", string(identity.TaskEnded), req.Task().String())
	}
	now := rec.server.member.Now()
	if err := t.ran.Add(req.idempotencyKey, now.Add(2*endedRetention), now); errors.Is(err, recent.ErrSeen) {
		return a2a.NewError(a2a.CodeServer, "The message has already run, and its result is no longer held", taskwire.ReasonForgotten, req.Task().String())
	} else if errors.Is(err, recent.ErrFull) {
		return full("full")
	}
	t.unshelve(rec)
	t.handlers++
	t.running[rec] = struct{}{}
	rec.place.lastMessage, rec.place.lastPath = req.rpc.Message.ID, req.Replies()
	return nil
}

// bar keeps a message that a cancel has overtaken from starting. That holds only
// for the turn's own request: the cancel may be of a stray copy, while the turn
// runs on at another replica.
func (t *table) bar(cancel request, now time.Time) {
	if cancel.Bound() && cancel.terms.Turn != "" {
		_ = t.barred.Add(cancel.turnKey(), now.Add(endedRetention), now) // Its deadline bars it too, a little later.
	}
}

// release gives back a handler's slot.
func (t *table) release() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.handlers--; t.handlers == 0 {
		t.freed.Wake()
	}
}

// park shelves a task whose turn is over.
func (t *table) park(rec *record, waiting bool, bytes int, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.running, rec)
	t.unshelve(rec)
	s := &t.ended
	if waiting {
		s = &t.waiting
	}
	rec.place.shelf, rec.place.element, rec.place.since, rec.place.bytes = s, s.records.PushBack(rec), now, bytes
	s.bytes += bytes
	t.trim(s, now)
}

func (t *table) unshelve(rec *record) {
	if s := rec.place.shelf; s != nil {
		s.records.Remove(rec.place.element)
		s.bytes -= rec.place.bytes
		rec.place.shelf, rec.place.element = nil, nil
	}
}

func (t *table) trim(s *shelf, now time.Time) {
	for s.records.Len() > 0 {
		oldest, _ := s.records.Front().Value.(*record)
		if s.records.Len() <= s.maxCount && s.bytes <= s.maxBytes && now.Sub(oldest.place.since) < s.retention {
			return
		}
		if t.unshelve(oldest); s == &t.waiting {
			oldest.server.group.Go(oldest.forget) // Its lock may not be taken under ours.
		}
		if t.byKey[oldest.key] = slices.DeleteFunc(t.byKey[oldest.key], func(r *record) bool { return r == oldest }); len(t.byKey[oldest.key]) == 0 {
			delete(t.byKey, oldest.key)
		}
	}
}

func (t *table) sweep(now time.Time) {
	t.ran.Sweep(now)
	t.barred.Sweep(now)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.trim(&t.waiting, now)
	t.trim(&t.ended, now)
}

func (t *table) runningNow() []*record {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Keys(t.running))
}

func (t *table) waitingNow() []*record {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.waiting.appendTo(nil)
}

// unendedNow takes both kinds at once, or it could miss a task that changes kind.
func (t *table) unendedNow() []*record {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.waiting.appendTo(slices.Collect(maps.Keys(t.running)))
}

func (s *shelf) appendTo(all []*record) []*record {
	for e := s.records.Front(); e != nil; e = e.Next() {
		rec, _ := e.Value.(*record)
		all = append(all, rec)
	}
	return all
}

// drain admits nothing more, and reports whether every handler returned in time.
func (t *table) drain(ctx context.Context, timeout time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return t.freed.Until(ctx, func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.stopping = true
		return t.handlers == 0
	})
}
