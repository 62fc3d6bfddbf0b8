package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

type keyFields struct {
	UserID  string `json:"user_id,omitzero"`
	Name    string `json:"name"`
	Expires string `json:"expires,omitzero"`
}

type keyRecord struct {
	keyFields
	ID      string `json:"id"`
	Prefix  string `json:"prefix"`
	Created string `json:"created"`
}

// optionalUser refuses an empty argument, as from an unset variable, which would mean the caller.
func optionalUser(args []string) (string, error) {
	if len(args) == 1 && args[0] == "" {
		return "", usagef("USER is empty: name a user, or leave it out to mean yourself")
	}
	return strings.Join(args, ""), nil
}

func createKeyCommand() *cobra.Command {
	var key keyFields
	cmd := iamOperation{
		use: "create-api-key [USER] --name NAME", short: "Create an API key, by default your own, and print it once", args: cobra.MaximumNArgs(1),
		example: "  key=$(trustmesh iam create-api-key nightly --name reports --expires 720h)",
		fill: func(cmd *cobra.Command, args []string, request *iamRequest) (err error) {
			if life, err := time.ParseDuration(key.Expires); err == nil {
				key.Expires = time.Now().Add(life).UTC().Format(time.RFC3339)
			} else if _, err := time.Parse(time.RFC3339, key.Expires); err != nil && cmd.Flags().Changed("expires") {
				return usagef("--expires must be a duration such as 720h, or a time such as 2030-01-31T12:00:00Z")
			}
			key.UserID, err = optionalUser(args)
			request.Key = &key
			return err
		},
		show: func(a iamAnswer) error {
			return printSecret(a.APIKeyPlaintext, fmt.Sprintf("This key of %s is shown only once. Its id is %s.", a.APIKey.UserID, a.APIKey.ID))
		},
	}.command()
	cmd.Flags().StringVar(&key.Name, "name", "", "what the key is for")
	cmd.Flags().StringVar(&key.Expires, "expires", "", "a duration such as 720h, or an RFC 3339 time (default never)")
	cobra.CheckErr(cmd.MarkFlagRequired("name"))
	return cmd
}

func listKeysCommand() *cobra.Command {
	return iamOperation{
		use: "list-api-keys [USER]", short: "List API keys, by default your own", args: cobra.MaximumNArgs(1),
		fill: func(_ *cobra.Command, args []string, request *iamRequest) (err error) {
			request.UserID, err = optionalUser(args)
			return err
		},
		show: func(a iamAnswer) error {
			rows := [][]string{{"ID", "PREFIX", "CREATED", "EXPIRES", "NAME"}}
			for _, k := range a.APIKeys {
				rows = append(rows, []string{k.ID, cmp.Or(k.Prefix, "-"), k.Created, cmp.Or(k.Expires, "never"), k.Name})
			}
			return printTable(rows)
		},
	}.command()
}

func revokeKeyCommand() *cobra.Command {
	return iamOperation{
		use: "revoke-api-key KEY_ID", short: "Revoke an API key", args: cobra.ExactArgs(1), show: confirm("revoked"),
		fill: func(_ *cobra.Command, args []string, request *iamRequest) error {
			// The id goes into the audit trail.
			if request.KeyID = args[0]; strings.HasPrefix(request.KeyID, "tm_") {
				return usagef("that is a key, not its id: see `trustmesh iam list-api-keys`")
			}
			return nil
		},
	}.command()
}
