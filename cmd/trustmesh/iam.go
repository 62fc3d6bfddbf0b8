package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

const iamPath = "/api/v1/iam"

func (a *app) iamCommand() *cobra.Command {
	cmd := group("iam", "Manage users, workspaces and API keys through a gateway",
		whoamiCommand(), createUserCommand(), listUsersCommand(), updateUserCommand(), resetPasswordCommand(),
		userCommand("get-user", "Show a user", showUser),
		userCommand("disable-user", "Disable a user, and end their logins, API keys and tasks", confirm("disabled")),
		userCommand("enable-user", "Enable a user", confirm("enabled")),
		userCommand("delete-user", "Delete a user, and end their logins, API keys and tasks", confirm("deleted")),
		createKeyCommand(), listKeysCommand(), revokeKeyCommand(),
		editWorkspaceCommand("create-workspace", "Create a workspace"),
		editWorkspaceCommand("update-workspace", "Rename, enable or disable a workspace"),
		workspaceCommand("get-workspace", "Show a workspace"),
		workspaceCommand("disable-workspace", "Lock a workspace's users out, and end their logins, API keys and tasks"),
		iamOperation{use: "list-workspaces", short: "List workspaces", show: showWorkspaces}.command(),
		iamOperation{use: "get-signing-key-public", short: "Print the public key of login tokens", show: showSigningKey}.command(),
		iamOperation{use: "rotate-signing-key", short: "Sign login tokens with a new key; current logins go on", show: showSigningKey}.command(),
		passwordLoginCommand(), logoutOperationCommand(), changePasswordCommand(), bootstrapCommand(), explainCommand(), a.recoverCommand())
	cmd.Long = cmd.Short + ".\nThe credential comes from TRUSTMESH_API_KEY, or else from `trustmesh login`. A USER is an id or a username."
	return cmd
}

// iamRequest holds the fields of every operation. Flags write straight into it.
type iamRequest struct {
	Operation       string           `json:"operation,omitzero"`
	Workspace       string           `json:"workspace,omitzero"`
	UserID          string           `json:"user_id,omitzero"`
	KeyID           string           `json:"key_id,omitzero"`
	After           string           `json:"after,omitzero"`
	User            *userFields      `json:"user,omitzero"`
	Key             *keyFields       `json:"key,omitzero"`
	WorkspaceRecord *workspaceFields `json:"workspace_record,omitzero"`
	Username        string           `json:"username,omitzero"`
	Password        string           `json:"password,omitzero"`
	CurrentPassword string           `json:"current_password,omitzero"`
	NewPassword     string           `json:"new_password,omitzero"`
}

type iamAnswer struct {
	User              userRecord        `json:"user"`
	Users             []userRecord      `json:"users"`
	TemporaryPassword string            `json:"temporary_password"`
	APIKeyPlaintext   string            `json:"api_key_plaintext"`
	APIKey            keyRecord         `json:"api_key"`
	APIKeys           []keyRecord       `json:"api_keys"`
	Workspace         workspaceRecord   `json:"workspace"`
	Workspaces        []workspaceRecord `json:"workspaces"`
	SigningKeyPublic  string            `json:"signing_key_public"`
	JWT               string            `json:"jwt"`
	JWTExpires        string            `json:"jwt_expires"`
	MustChange        bool              `json:"must_change_password"`
	BootstrapAPIKey   string            `json:"bootstrap_admin_api_key"`
}

// iamOperation is a command that is named as its operation on the wire.
type iamOperation struct {
	use, short, example string
	args                cobra.PositionalArgs // by default, none
	// fill builds the request from the arguments and flags.
	fill func(cmd *cobra.Command, args []string, request *iamRequest) error
	// send defaults to sendIAM.
	send func(context.Context, gatewayFlags, iamRequest) (json.RawMessage, error)
	show func(iamAnswer) error
}

func (o iamOperation) command() *cobra.Command {
	if o.args == nil {
		o.args = cobra.NoArgs
	}
	if o.send == nil {
		o.send = sendIAM
	}
	var g gatewayFlags
	cmd := &cobra.Command{Use: o.use, Short: o.short, Example: o.example, Args: o.args, RunE: func(cmd *cobra.Command, args []string) error {
		request := iamRequest{Operation: cmd.Name()}
		if o.fill != nil {
			if err := o.fill(cmd, args, &request); err != nil {
				return err
			}
		}
		answer, err := o.send(cmd.Context(), g, request)
		if err != nil {
			return err
		}
		return report(g, answer, o.show)
	}}
	g.register(cmd)
	return cmd
}

func sendIAM(ctx context.Context, g gatewayFlags, request iamRequest) (json.RawMessage, error) {
	return post(ctx, g, iamPath, request)
}

// authPath returns the route of an operation that has its own, and takes the name out of the body.
func authPath(request *iamRequest) string {
	path := "/api/v1/auth/" + request.Operation
	request.Operation = ""
	return path
}

func sendAuth(ctx context.Context, g gatewayFlags, request iamRequest) (json.RawMessage, error) {
	path := authPath(&request)
	return post(ctx, g, path, request)
}

func sendAnonymously(ctx context.Context, g gatewayFlags, request iamRequest) (json.RawMessage, error) {
	path := authPath(&request)
	body, err := strictjson.Marshal(request)
	if err != nil {
		return nil, err
	}
	return g.callWith(ctx, "", http.MethodPost, path, body)
}

// given returns a flag's value only if the flag was used, so that absent fields stay.
func given[T any](cmd *cobra.Command, flag string, value T) *T {
	if !cmd.Flags().Changed(flag) {
		return nil
	}
	return &value
}

func confirm(words string) func(iamAnswer) error {
	return func(iamAnswer) error { return printText(words + "\n") }
}

// printSecret leaves the secret alone on standard output, for $(…) to take.
func printSecret(secret, note string) error {
	fmt.Fprintln(os.Stderr, printable.Text(note))
	return printText(secret + "\n")
}

func showSigningKey(a iamAnswer) error { return printText(a.SigningKeyPublic) }
