package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/acl/solace"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
)

func solaceVPN() string { return cmp.Or(os.Getenv("TRUSTMESH_SOLACE_VPN"), "default") }

// solaceText makes a format of `acl compile` from one way to print a VPN.
func solaceText(write func(*solace.VPN) (string, error)) func(*meshfile.File) (string, error) {
	return func(f *meshfile.File) (string, error) {
		vpn, err := solace.Compile(f.ACL(), solaceVPN())
		if err != nil {
			return "", err
		}
		return write(vpn)
	}
}

var (
	solaceSEMP      = solaceText((*solace.VPN).SEMP)
	solaceCLI       = solaceText(func(v *solace.VPN) (string, error) { return v.CLI(), nil })
	solaceTerraform = solaceText(func(v *solace.VPN) (string, error) { return v.Terraform(), nil })
)

type applyFlags struct {
	url, vpn string
	yes      bool
	solace.PlanOptions
}

func (a *app) applyCommand() *cobra.Command {
	var flags applyFlags
	cmd := &cobra.Command{
		Use: "apply", Short: "Bring a Solace message VPN in line with the mesh file", Args: cobra.NoArgs,
		Long: "Show the changes that bring a Solace message VPN in line with the mesh file, and with --yes make them.\n" +
			"It touches only this mesh's profiles and client usernames. The management login comes from\n" +
			"TRUSTMESH_SEMP_USERNAME and TRUSTMESH_SEMP_PASSWORD.",
		Example: "  trustmesh acl apply --semp-url https://broker.example.com:1943 --vpn agents --yes",
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.apply(cmd.Context(), flags) },
	}
	cmd.Flags().StringVar(&flags.url, "semp-url", "", "the broker's management address (default $TRUSTMESH_SEMP_URL)")
	cmd.Flags().StringVar(&flags.vpn, "vpn", "", `the message VPN (default $TRUSTMESH_SOLACE_VPN, or "default")`)
	cmd.Flags().BoolVar(&flags.yes, "yes", false, "make the changes")
	cmd.Flags().BoolVar(&flags.ResetPasswords, "reset-passwords", false, "also set the passwords of client usernames that exist")
	return cmd
}

func sempClient(address string) (*solace.Client, error) {
	address = cmp.Or(address, os.Getenv("TRUSTMESH_SEMP_URL"))
	username, password := os.Getenv("TRUSTMESH_SEMP_USERNAME"), os.Getenv("TRUSTMESH_SEMP_PASSWORD")
	if address == "" {
		return nil, usagef("the broker's management address is needed: pass --semp-url or set TRUSTMESH_SEMP_URL")
	}
	if username == "" || password == "" {
		return nil, usagef("a management login is needed: set TRUSTMESH_SEMP_USERNAME and TRUSTMESH_SEMP_PASSWORD")
	}
	client, err := solace.NewClient(solace.Config{URL: address, Username: username, Password: password})
	if err != nil {
		return nil, usageError{err}
	}
	return client, nil
}

func (a *app) apply(ctx context.Context, flags applyFlags) error {
	client, err := sempClient(flags.url)
	if err != nil {
		return err
	}
	file, err := a.load()
	if err != nil {
		return err
	}
	vpn, err := solace.Compile(file.ACL(), cmp.Or(flags.vpn, solaceVPN()))
	if err != nil {
		return usageError{err}
	}
	defer working("waiting for the broker")()
	plan, err := client.Plan(ctx, vpn, flags.PlanOptions)
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	for _, warning := range plan.Warnings {
		a.log.Warn(warning)
	}
	if len(plan.Steps) == 0 {
		return printText("Nothing to change.\n")
	}
	var shown strings.Builder
	for _, step := range plan.Steps {
		fmt.Fprintln(&shown, "plan:", step)
	}
	if !flags.yes {
		return printText(fmt.Sprintf("%sNothing was changed. To make these %d changes, add --yes.\n", &shown, len(plan.Steps)))
	}
	if err := printText(shown.String()); err != nil {
		return err
	}
	password := func(id string) (string, error) {
		c, err := file.Find(id)
		if err != nil {
			return "", err
		}
		return launch.Password(file, c)
	}
	// A closed output is no reason to stop halfway; the last line reports it.
	done := func(step solace.Step) { _ = printText("done: " + step.String() + "\n") }
	if err := plan.Apply(ctx, solace.ApplyOptions{Password: password, Done: done}); err != nil {
		return err
	}
	return printText(fmt.Sprintf("Made %d changes.\n", len(plan.Steps)))
}
