package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/iam/local"
)

func passwordLoginCommand() *cobra.Command {
	var passwords passwordSource
	cmd := iamOperation{
		use: "login USERNAME", short: "Print a login token, and save nothing", args: cobra.ExactArgs(1), send: sendAnonymously,
		example: "  export TRUSTMESH_API_KEY=$(trustmesh iam login clerk)",
		fill: func(cmd *cobra.Command, args []string, request *iamRequest) (err error) {
			request.Username = args[0]
			request.Password, err = passwords.read(cmd.Context(), "Password")
			return err
		},
		show: func(a iamAnswer) error {
			note := "This token lasts until " + a.JWTExpires + "."
			if a.MustChange {
				note += " The password is temporary: run `trustmesh iam change-password`."
			}
			return printSecret(a.JWT, note)
		},
	}.command()
	passwords.register(cmd, "read the password from standard input")
	return cmd
}

func logoutOperationCommand() *cobra.Command {
	return iamOperation{use: "logout", short: "End the login token in use, everywhere", send: sendAuth, show: confirm("logged out")}.command()
}

func changePasswordCommand() *cobra.Command {
	var passwords passwordSource
	cmd := iamOperation{
		use: "change-password", short: "Change your own password, and end your other logins", send: sendAuth, show: confirm("changed"),
		fill: func(cmd *cobra.Command, _ []string, request *iamRequest) (err error) {
			if request.CurrentPassword, err = passwords.read(cmd.Context(), "Current password (empty if you have none)"); err == nil {
				request.NewPassword, err = passwords.readNew(cmd.Context())
			}
			return err
		},
	}.command()
	passwords.register(cmd, "read two lines from standard input: the current password, or an empty line if you have none, and the new one")
	return cmd
}

func bootstrapCommand() *cobra.Command {
	return iamOperation{
		use: "bootstrap", short: "Become the first admin of a mesh that waits for one, and print the API key", send: sendAnonymously,
		show: func(a iamAnswer) error {
			return printSecret(a.BootstrapAPIKey, "This key of admin is shown only once.")
		},
	}.command()
}

func (a *app) recoverCommand() *cobra.Command {
	return &cobra.Command{
		Use: "recover", Short: "Add an admin straight to the database, and print their API key", Args: cobra.NoArgs,
		Long: "Add an admin straight to the database, and print their API key. It is for when every admin's credential\n" +
			"is lost. It needs no gateway, and the mesh may be running. The database is TRUSTMESH_IAM_DATABASE, or\n" +
			"else that of the mesh file's iam component.",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			location := os.Getenv("TRUSTMESH_IAM_DATABASE")
			if location == "" {
				if location, err = a.iamDatabase(); err != nil {
					return err
				}
			}
			user, key, err := local.Recover(cmd.Context(), location)
			if err != nil {
				return err
			}
			return printSecret(key, fmt.Sprintf("This key of the new admin %s is shown only once. Delete that user when you are done.", user))
		},
	}
}

func (a *app) iamDatabase() (string, error) {
	file, err := a.load()
	if err != nil {
		return "", err
	}
	if c, err := file.Find(file.IAM()); err == nil {
		return c.IAM.Database, nil
	}
	return "", usagef("%s has no iam component: set TRUSTMESH_IAM_DATABASE to its database", a.config)
}
