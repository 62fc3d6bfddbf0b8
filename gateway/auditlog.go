package gateway

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/iamcache"
)

// auditSearch asks for one page of events or, as an export, for all.
type auditSearch struct {
	audit.Query
	export bool
}

var auditParameters = []string{"user", "task", "request", "kind", "since", "until", "order", "limit", "page_token", "format", "token"}

// parseAuditSearch refuses a mistyped filter, which would otherwise select everything.
func parseAuditSearch(query string) (s auditSearch, err error) {
	v, err := url.ParseQuery(query)
	if err != nil {
		return s, badRequest("the query cannot be read: percent-encode its values")
	}
	for _, name := range slices.Sorted(maps.Keys(v)) {
		if !slices.Contains(auditParameters, name) || len(v[name]) > 1 {
			return s, badRequest("the parameter %.40q is unknown or repeated: use %s", name, strings.Join(auditParameters[:10], ", "))
		}
	}
	s.Query = audit.Query{User: v.Get("user"), Task: v.Get("task"), Request: v.Get("request"), Kind: audit.Kind(v.Get("kind")), PageToken: v.Get("page_token")}
	s.export, s.OldestFirst = v.Get("format") == "jsonl", v.Get("order") == "oldest" || v.Get("format") == "jsonl" && v.Get("order") == ""
	for name, into := range map[string]*time.Time{"since": &s.Since, "until": &s.Until} {
		if *into, err = time.Parse(time.RFC3339, v.Get(name)); v.Get(name) != "" && err != nil {
			return s, badRequest("%s must be a time such as 2026-01-31T12:00:00Z", name)
		}
	}
	s.Limit, _ = strconv.Atoi(v.Get("limit")) // The range is checked below.
	switch {
	case s.Kind != "" && !slices.Contains(audit.Kinds, s.Kind):
		return s, badRequest("kind must be one of %v", audit.Kinds)
	case !slices.Contains([]string{"", "newest", "oldest"}, v.Get("order")):
		return s, badRequest("order must be newest or oldest")
	case !slices.Contains([]string{"", "json", "jsonl"}, v.Get("format")):
		return s, badRequest("format must be json or jsonl")
	case v.Has("limit") && (s.Limit < 1 || s.Limit > audit.MaxPage || s.export):
		return s, badRequest("limit must be from 1 to %d, and does not apply to jsonl", audit.MaxPage)
	}
	return s, nil
}

func (g *Gateway) searchAudit(ctx context.Context, in *invocation) error {
	query := in.search.Query
	if in.search.export {
		query.Limit = audit.MaxPage
	}
	for {
		page, err := g.trail.Search(ctx, query)
		if errors.Is(err, audit.ErrPageToken) {
			return badRequest("%v", err)
		} else if err != nil {
			return unavailable(err)
		}
		if err := in.reply(result{events: &page}); err != nil || !in.search.export || page.NextToken == "" {
			return err
		}
		query.PageToken = page.NextToken
	}
}

func (g *Gateway) serveAudit(w http.ResponseWriter, r *http.Request, who *iamcache.Caller) {
	search, err := parseAuditSearch(r.URL.RawQuery)
	begun := false
	if err == nil {
		err = g.invoke(r.Context(), who, &invocation{key: opAuditList, search: search, reply: func(res result) error {
			if begun = true; search.export {
				return writeLines(w, res.events)
			}
			writeJSON(w, http.StatusOK, res.events)
			return nil
		}})
	}
	if err != nil && begun {
		panic(http.ErrAbortHandler) // So that part of an export cannot pass for the whole.
	} else if err != nil {
		writeProblem(w, g.explain(err))
	}
}

func writeLines(w http.ResponseWriter, page *audit.Page) error {
	var lines bytes.Buffer
	for _, event := range page.Events {
		lines.Write(event)
		lines.WriteByte('\n')
	}
	w.Header().Set("Content-Type", "application/jsonl")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(socketWriteTimeout))
	_, err := lines.WriteTo(w)
	return clientLeft(err)
}
