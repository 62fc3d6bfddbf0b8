package main

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/audit"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

func auditCommand() *cobra.Command {
	var g gatewayFlags
	var limit int
	var export bool
	filters := map[string]*string{}
	cmd := &cobra.Command{
		Use: "audit", Short: "Search or export the audit trail", Args: cobra.NoArgs,
		Example: "  trustmesh audit --user alice --since 2h\n  trustmesh audit --export > audit.jsonl",
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := url.Values{"limit": {strconv.Itoa(limit)}}
			for name, value := range filters {
				if ago, err := time.ParseDuration(*value); err == nil && (name == "since" || name == "until") {
					query.Set(name, time.Now().Add(-ago).UTC().Format(time.RFC3339))
				} else if *value != "" {
					query.Set(name, *value)
				}
			}
			if export {
				return exportAudit(cmd.Context(), g, query)
			}
			answer, err := g.call(cmd.Context(), http.MethodGet, auditPath+query.Encode(), nil)
			if err != nil {
				return err
			}
			return report(g, answer, printEvents)
		},
	}
	g.register(cmd)
	for name, usage := range map[string]string{
		"user": "who acted, or was managed or revoked", "task": "a task's id", "request": "a request's id, from X-Request-Id",
		"kind": "sign-in, decision, management or revocation", "since": "a time such as 2026-01-31T12:00:00Z, or how long ago, as in 2h", "until": "as --since",
	} {
		filters[name] = cmd.Flags().String(name, "", usage)
	}
	cmd.Flags().IntVar(&limit, "limit", 50, "how many of the latest events to show")
	cmd.Flags().BoolVar(&export, "export", false, "print every event that matches as JSON Lines, oldest first")
	cmd.MarkFlagsMutuallyExclusive("export", "limit")
	return cmd
}

const auditPath = "/api/v1/platform/audit?"

func exportAudit(ctx context.Context, g gatewayFlags, query url.Values) error {
	query.Set("order", "oldest")
	query.Set("limit", strconv.Itoa(audit.MaxPage))
	for {
		answer, err := g.call(ctx, http.MethodGet, auditPath+query.Encode(), nil)
		var page audit.Page
		if err == nil {
			err = strictjson.Unmarshal(answer, &page)
		}
		for i := 0; err == nil && i < len(page.Events); i++ {
			err = printText(string(page.Events[i]) + "\n")
		}
		if query.Set("page_token", page.NextToken); err != nil || page.NextToken == "" {
			return err
		}
	}
}

type eventsAnswer struct {
	Events []audit.Event `json:"events"`
}

func printEvents(answer eventsAnswer) error {
	rows := [][]string{{"TIME", "KIND", "USER", "OPERATION", "OUTCOME", "ON", "TASK", "DETAIL"}}
	for _, e := range answer.Events {
		rows = append(rows, []string{
			e.Time.Format(time.RFC3339), string(e.Kind), cmp.Or(e.User, "-"), e.Operation, string(e.Outcome),
			cmp.Or(e.Target, e.Agent, e.Workspace, "-"), cmp.Or(e.TaskID, "-"), e.Detail,
		})
	}
	return printTable(rows)
}
