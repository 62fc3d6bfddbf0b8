package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/strictjson"
)

type userFields struct {
	Username         string    `json:"username,omitzero"`
	Password         string    `json:"password,omitzero"`
	Name             *string   `json:"name,omitzero"`
	Email            *string   `json:"email,omitzero"`
	Roles            *[]string `json:"roles,omitzero"`
	Enabled          *bool     `json:"enabled,omitzero"`
	OwnWorkspaceOnly *bool     `json:"own_workspace_only,omitzero"`
}

type userRecord struct {
	ID               string   `json:"id"`
	Workspace        string   `json:"workspace"`
	Name             string   `json:"name"`
	Email            string   `json:"email"`
	Roles            []string `json:"roles"`
	Enabled          bool     `json:"enabled"`
	OwnWorkspaceOnly bool     `json:"own_workspace_only"`
}

type userFlags struct {
	name, email      string
	roles            []string
	enabled, ownOnly bool
}

func (f *userFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.name, "name", "", "the name to show")
	cmd.Flags().StringVar(&f.email, "email", "", "the email; whoever signs in at an identity provider with it acts as this user")
	cmd.Flags().StringSliceVar(&f.roles, "role", nil, "reader, writer or admin; repeat it for several, or give '' for none")
	cmd.Flags().BoolVar(&f.enabled, "enabled", true, "whether the user may do anything")
	cmd.Flags().BoolVar(&f.ownOnly, "own-workspace-only", false, "limit an admin to their own workspace")
}

func (f *userFlags) fields(cmd *cobra.Command) *userFields {
	return &userFields{
		Name: given(cmd, "name", f.name), Email: given(cmd, "email", f.email), Roles: given(cmd, "role", f.roles),
		Enabled: given(cmd, "enabled", f.enabled), OwnWorkspaceOnly: given(cmd, "own-workspace-only", f.ownOnly),
	}
}

func createUserCommand() *cobra.Command {
	var (
		flags               userFlags
		passwords           passwordSource
		username, workspace string
		noPassword          bool
	)
	cmd := iamOperation{
		use: "create-user --username NAME --role ROLE", short: "Create a user", show: showUser,
		example: "  trustmesh iam create-user --username clerk --role reader\n" +
			"  trustmesh iam create-user --username nightly --role writer --no-password",
		fill: func(cmd *cobra.Command, _ []string, request *iamRequest) (err error) {
			request.Workspace, request.User = workspace, flags.fields(cmd)
			request.User.Username = username
			if noPassword && passwords.fromStdin {
				return usagef("use --no-password or --password-stdin, not both")
			}
			if !noPassword {
				request.User.Password, err = passwords.readNew(cmd.Context())
			}
			return err
		},
	}.command()
	flags.register(cmd)
	passwords.register(cmd, "read the password from standard input")
	cmd.Flags().StringVar(&username, "username", "", "the name to log in with, which is also the user's id")
	cmd.Flags().StringVar(&workspace, "workspace", "", "the user's workspace (default your own)")
	cmd.Flags().BoolVar(&noPassword, "no-password", false, "for a user who has only API keys or single sign-on")
	cobra.CheckErr(cmd.MarkFlagRequired("username"))
	return cmd
}

func updateUserCommand() *cobra.Command {
	var flags userFlags
	cmd := iamOperation{
		use: "update-user USER", short: "Change the fields that flags name, and leave the rest", args: cobra.ExactArgs(1), show: showUser,
		fill: func(cmd *cobra.Command, args []string, request *iamRequest) error {
			if request.UserID, request.User = args[0], flags.fields(cmd); *request.User == (userFields{}) {
				return usagef("there is nothing to change: give --name, --email, --role, --enabled or --own-workspace-only")
			}
			return nil
		},
	}.command()
	flags.register(cmd)
	return cmd
}

func userCommand(operation, short string, show func(iamAnswer) error) *cobra.Command {
	return iamOperation{
		use: operation + " USER", short: short, args: cobra.ExactArgs(1), show: show,
		fill: func(_ *cobra.Command, args []string, request *iamRequest) error {
			request.UserID = args[0]
			return nil
		},
	}.command()
}

func resetPasswordCommand() *cobra.Command {
	return userCommand("reset-password", "Give a user a temporary password, and end their logins, API keys and tasks", func(a iamAnswer) error {
		return printSecret(a.TemporaryPassword, "This temporary password is shown only once. The user's logins and API keys have ended.")
	})
}

func whoamiCommand() *cobra.Command {
	return iamOperation{use: "whoami", short: "Show the user whom the credential belongs to", show: showUser}.command()
}

func listUsersCommand() *cobra.Command {
	var workspace string
	cmd := iamOperation{
		use: "list-users", short: "List users", send: sendForEveryPage,
		show: func(a iamAnswer) error { return printUsers(a.Users...) },
		fill: func(_ *cobra.Command, _ []string, request *iamRequest) error {
			request.Workspace = workspace
			return nil
		},
	}.command()
	cmd.Flags().StringVar(&workspace, "workspace", "", "list only this workspace")
	return cmd
}

func sendForEveryPage(ctx context.Context, g gatewayFlags, request iamRequest) (json.RawMessage, error) {
	type page struct {
		Users []json.RawMessage `json:"users"`
		Next  string            `json:"next,omitzero"`
	}
	var whole page
	for {
		answer, err := sendIAM(ctx, g, request)
		if err != nil {
			return nil, err
		}
		var p page
		if err := strictjson.Unmarshal(answer, &p); err != nil {
			return nil, fmt.Errorf("the gateway's answer: %w", err)
		}
		if whole.Users = slices.Concat(whole.Users, p.Users); p.Next == "" {
			return strictjson.Marshal(whole)
		}
		if p.Next == request.After {
			return nil, errors.New("the regime answers with the same page again")
		}
		request.After = p.Next
	}
}

func showUser(a iamAnswer) error { return printUsers(a.User) }

func printUsers(users ...userRecord) error {
	rows := [][]string{{"ID", "WORKSPACE", "ROLES", "STATE", "EMAIL", "NAME"}}
	for _, u := range users {
		roles := cmp.Or(strings.Join(u.Roles, ","), "-")
		if u.OwnWorkspaceOnly {
			roles += " (own workspace only)"
		}
		rows = append(rows, []string{u.ID, u.Workspace, roles, enabledWord(u.Enabled), cmp.Or(u.Email, "-"), u.Name})
	}
	return printTable(rows)
}

func enabledWord(enabled bool) string {
	if enabled {
		return "enabled"
	}
	return "disabled"
}
