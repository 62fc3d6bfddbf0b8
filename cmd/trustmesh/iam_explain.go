package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

func explainCommand() *cobra.Command {
	var (
		g        gatewayFlags
		question iam.Question
	)
	cmd := &cobra.Command{
		Use: "explain USER CAPABILITY", Short: "Say why a user is or is not allowed something", Args: cobra.ExactArgs(2),
		Long: "Say why a user is or is not allowed something. It exits with 0 if they are, and 1 if not.\n" +
			"Without --agent or --workspace the question is about the whole system.",
		Example: "  trustmesh iam explain clerk agent --agent billing\n" +
			"  trustmesh iam explain 00u1a2b3 tasks:all --workspace default --email payables@example.org --group finance",
		RunE: func(cmd *cobra.Command, args []string) error {
			question.User.Subject, question.Capability = args[0], iam.Capability(args[1])
			if resource := &question.Resource; resource.Flow != "" {
				resource.Workspace = cmp.Or(resource.Workspace, iam.DefaultWorkspace)
			} else if question.Capability == iam.CapAgent {
				return usagef("the capability agent needs --agent ID")
			}
			answer, err := post(cmd.Context(), g, iamPath, struct {
				Operation string `json:"operation"`
				iam.Question
			}{"explain", question})
			if err != nil {
				return err
			}
			var explanation iam.Explanation
			if err := cmp.Or(report(g, answer, printExplanation), strictjson.Unmarshal(answer, &explanation)); err != nil || explanation.Allow {
				return err
			}
			return fmt.Errorf("%s is denied %s", args[0], args[1])
		},
	}
	g.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&question.Resource.Flow, "agent", "", "the agent to use")
	flags.StringVar(&question.Resource.Workspace, "workspace", "", "the workspace to act in; with --agent, that agent's, if it is not default")
	flags.StringVar(&question.User.Email, "email", "", "the user's verified email")
	flags.StringArrayVar(&question.User.Groups, "group", nil, "a group that the identity provider puts the user in; repeat it for several")
	flags.StringArrayVar(&question.User.Roles, "role", nil, "a role that the authenticator gives the user, for Cedar; repeat it for several")
	flags.StringVar(&question.User.IdP, "idp", "", "the user's identity provider")
	flags.StringToStringVar(&question.Parameters, "parameter", nil, "a parameter of the check, such as user_id=clerk")
	return cmd
}

func printExplanation(e iam.Explanation) error {
	lines := []string{"denied"}
	if e.Allow {
		lines[0] = "allowed"
	}
	for _, reason := range e.Reasons {
		lines = append(lines, "- "+strings.ReplaceAll(printable.Text(reason), "\n", " "))
	}
	return printText(strings.Join(lines, "\n") + "\n")
}
