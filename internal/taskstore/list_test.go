package taskstore_test

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/internal/pgtest"
	"github.com/trustmesh/trustmesh/internal/taskstore"
)

func (s store) list(q taskstore.Query) taskstore.Page {
	s.t.Helper()
	q.Workspace = cmp.Or(q.Workspace, "default")
	page, err := s.List(s.t.Context(), q)
	check(s.t, err)
	return page
}

func TestFilters(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s, names := open(t, location, "acme"), map[string]string{}
		for ms, c := range []struct {
			name string
			edit func(*taskstore.Record)
		}{
			{"plain", func(*taskstore.Record) {}},
			{"bobs", func(r *taskstore.Record) { r.Turn.User, r.ContextID = bob, "his" }},
			{"away", func(r *taskstore.Record) { r.Workspace = "lab" }},
			{"billed", func(r *taskstore.Record) { r.Agent = "billing" }},
			{"aside", func(r *taskstore.Record) { r.ContextID = "aside" }},
			{"failed", func(r *taskstore.Record) { r.Status.State = a2a.StateFailed }},
		} {
			names[s.add(func(r *taskstore.Record) { r.Status.Time = at(ms); c.edit(r) }).ID] = c.name
		}
		hers := taskstore.OwnerOf(alice)
		for _, c := range []struct {
			want  string
			query taskstore.Query
		}{
			{"", taskstore.Query{}},
			{"failed aside billed plain", taskstore.Query{Owner: hers}},
			{"failed aside billed bobs plain", taskstore.Query{AllOwners: true}},
			{"away", taskstore.Query{AllOwners: true, Workspace: "lab"}},
			{"billed", taskstore.Query{Owner: hers, Agent: "billing"}},
			{"aside", taskstore.Query{Owner: hers, TaskQuery: a2a.TaskQuery{ContextID: "aside"}}},
			{"", taskstore.Query{Owner: hers, TaskQuery: a2a.TaskQuery{ContextID: "his"}}},
			{"failed", taskstore.Query{Owner: hers, TaskQuery: a2a.TaskQuery{State: a2a.StateFailed}}},
			{"failed aside", taskstore.Query{Owner: hers, TaskQuery: a2a.TaskQuery{UpdatedSince: at(4)}}},
			{"plain", taskstore.Query{Owner: hers, Agent: "echo", TaskQuery: a2a.TaskQuery{ContextID: "talk", State: a2a.StateCompleted, UpdatedSince: epoch}}},
		} {
			page := s.list(c.query)
			var got []string
			for _, r := range page.Records {
				got = append(got, names[r.ID])
			}
			if strings.Join(got, " ") != c.want || page.Total != len(got) || page.NextToken != "" {
				t.Errorf("%+v: got %v of %d, want %s", c.query, got, page.Total, c.want)
			}
		}
	})
}

func TestPagesHoldEachTaskOnceWhileMoreArrive(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s := open(t, location, "acme")
		var want, got []string
		for n := range 21 { // Pages end among tasks of one millisecond.
			want = append(want, s.add(func(r *taskstore.Record) { r.Status.Time = at(n / 5) }).ID)
		}
		q, last := taskstore.Query{AllOwners: true, TaskQuery: a2a.TaskQuery{PageSize: 3}}, at(4)
		for pages := 1; pages <= 7; pages++ {
			page := s.list(q)
			for _, r := range page.Records {
				if r.Status.Time.After(last) {
					t.Errorf("%s follows %s", r.Status.Time, last)
				}
				got, last = append(got, r.ID), r.Status.Time
			}
			if q.PageToken = page.NextToken; (q.PageToken == "") != (pages == 7) {
				t.Fatalf("page %d has the token %q", pages, q.PageToken)
			}
			s.add(func(r *taskstore.Record) { r.Status.Time = at(100) })
		}
		if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
			t.Errorf("got %v, want %v", got, want)
		}
		for _, token := range []string{"!", jws.Encode([]byte("1")), jws.Encode([]byte("soon/" + want[0])), jws.Encode([]byte("1/\x00' OR 1=1"))} {
			q.PageToken = token
			if _, err := s.List(t.Context(), q); !errors.Is(err, taskstore.ErrPageToken) {
				t.Errorf("the token %q: %v", token, err)
			}
		}
	})
}

func TestAPageOfLargeResultsEndsEarly(t *testing.T) {
	pgtest.Each(t, func(t *testing.T, location string) {
		s := open(t, location, "acme")
		for ms, size := range []int{1, 17 << 20} {
			s.add(func(r *taskstore.Record) {
				r.Status.Time, r.Artifacts = at(ms), []a2a.Artifact{{ID: "a", Parts: []a2a.Part{a2a.Text(strings.Repeat("x", size))}}}
			})
		}
		q := taskstore.Query{AllOwners: true, TaskQuery: a2a.TaskQuery{PageSize: 1000}}
		if page := s.list(q); len(page.Records) != 2 || page.Records[0].Artifacts != nil || page.Size != a2a.MaxPageSize {
			t.Errorf("without artifacts, a page of size %d holds %d tasks", page.Size, len(page.Records))
		}
		q.IncludeArtifacts = true
		for _, size := range []int{17 << 20, 1} {
			page := s.list(q)
			if q.PageToken = page.NextToken; len(page.Records) != 1 || len(page.Records[0].Text()) != size {
				t.Fatalf("the page holds %d tasks, want the one of %d bytes", len(page.Records), size)
			}
		}
	})
}
