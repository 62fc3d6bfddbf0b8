package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

type loginFlags struct {
	gatewayFlags
	username  string
	noBrowser bool
}

func loginCommand() *cobra.Command {
	var flags loginFlags
	cmd := &cobra.Command{
		Use: "login --gateway URL", Short: "Sign the command line in at a gateway", Args: cobra.NoArgs,
		Long: "Sign the command line in at a gateway: in a browser, at the gateway's identity provider, or with --username\n" +
			"and a password from a prompt or standard input. Other commands use the saved credential for that gateway\n" +
			"when TRUSTMESH_API_KEY is unset.",
		Example: "  trustmesh login --gateway https://mesh.example.org\n  trustmesh login --username clerk < password.txt",
		RunE:    func(cmd *cobra.Command, _ []string) error { return flags.login(cmd.Context()) },
	}
	flags.register(cmd)
	cmd.Flags().Lookup("json").Usage = "print the gateway and the credential's expiry as JSON"
	cmd.Flags().StringVar(&flags.username, "username", "", "sign in as this user of the mesh's own IAM service")
	cmd.Flags().BoolVar(&flags.noBrowser, "no-browser", false, "only print the URL to open")
	return cmd
}

func (f loginFlags) login(ctx context.Context) error {
	file, err := f.loginFile()
	if err != nil {
		return err
	}
	signIn := f.byBrowser
	if f.username != "" {
		signIn = f.byPassword
	}
	login, err := signIn(ctx)
	if err != nil {
		return err
	}
	if err := file.write(login); err != nil {
		return err
	}
	if os.Getenv(apiKeyVariable) != "" {
		fmt.Fprintf(os.Stderr, "%s is set, and other commands will use it instead until it is unset.\n", apiKeyVariable)
	}
	if f.asJSON {
		return printJSON(struct {
			Gateway string    `json:"gateway"`
			Expires time.Time `json:"expires"`
		}{file.gateway, login.Expires.UTC().Truncate(time.Second)})
	}
	return printText("signed in at " + file.gateway + "\n")
}

func (f loginFlags) byPassword(ctx context.Context) (savedLogin, error) {
	password, err := askPassword(ctx)
	if err != nil {
		return savedLogin{}, err
	}
	answer, err := postAnonymously[struct {
		Token   string    `json:"jwt"`
		Expires time.Time `json:"jwt_expires"`
	}](ctx, f.gatewayFlags, "/api/v1/auth/login", map[string]string{"username": f.username, "password": password})
	switch {
	case hasStatus(err, http.StatusUnauthorized):
		err = errors.New("auth failure (401): the username or the password is wrong, or the user is disabled")
	case err == nil && answer.Token == "":
		err = errors.New("the gateway's answer holds no token")
	}
	return savedLogin{AccessToken: answer.Token, Expires: answer.Expires}, err
}

func askPassword(ctx context.Context) (string, error) {
	source := passwordSource{fromStdin: !term.IsTerminal(int(os.Stdin.Fd()))}
	password, err := source.read(ctx, "Password")
	if err == nil && password == "" {
		err = usagef("the input holds no password")
	}
	return password, err
}

func logoutCommand() *cobra.Command {
	var flags gatewayFlags
	cmd := &cobra.Command{
		Use: "logout --gateway URL", Short: "Revoke and forget what `trustmesh login` saved", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return flags.logout(cmd.Context()) },
	}
	flags.register(cmd)
	cmd.Flags().Lookup("json").Usage = "print the outcome as JSON"
	return cmd
}

// logout never uses TRUSTMESH_API_KEY, which it would revoke.
func (g gatewayFlags) logout(ctx context.Context) error {
	file, err := g.loginFile()
	if err != nil {
		return err
	}
	if _, err := file.read(); errors.Is(err, fs.ErrNotExist) {
		return g.reportLogout(file, "not signed in")
	}
	credential, err := g.savedCredential(ctx)
	if err == nil {
		_, err = g.callWith(ctx, credential, http.MethodPost, "/api/v1/auth/logout", []byte("{}"))
	}
	switch {
	case err == nil || errors.Is(err, errSignInOver) || hasStatus(err, http.StatusUnauthorized):
	case hasStatus(err, http.StatusNotImplemented):
		fmt.Fprintln(os.Stderr, "The mesh has no iam component to revoke the credential, so a copy of it would still work.")
	default:
		return fmt.Errorf("%w\nThe sign-in is not revoked: try again, or delete %s to forget it", err, file.path)
	}
	if err := os.Remove(file.path); err != nil {
		return err
	}
	return g.reportLogout(file, "signed out")
}

func (g gatewayFlags) reportLogout(file loginFile, outcome string) error {
	if g.asJSON {
		return printJSON(map[string]string{"gateway": file.gateway, "outcome": outcome})
	}
	return printText(outcome + " at " + file.gateway + "\n")
}
