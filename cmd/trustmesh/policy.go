package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

const maxClaimsBytes = 1 << 20

func policyCommand() *cobra.Command {
	return group("policy", "Check the bridge's policy files, and explain a decision", policyCheckCommand(), policyExplainCommand())
}

// policyFiles holds the flags that both policy commands have.
type policyFiles struct {
	policy, node string
	json         bool
}

func (f *policyFiles) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.policy, "policy-file", "policies.yaml", "the hub's policy file")
	cmd.Flags().StringVar(&f.node, "node-config", "", "a node's file")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
}

func (f *policyFiles) load(cmd *cobra.Command) (*policy.Policy, policy.Attenuation, error) {
	p, err := policy.Load(f.policy)
	if err != nil {
		return nil, policy.Attenuation{}, usageError{err}
	}
	if !cmd.Flags().Changed("node-config") {
		return p, policy.Attenuation{}, nil
	}
	node, err := policy.LoadNodeConfig(f.node)
	if err != nil {
		return nil, policy.Attenuation{}, usageError{err}
	}
	return p, node.Attenuation, nil
}

func policyCheckCommand() *cobra.Command {
	var files policyFiles
	var issuers []string
	cmd := &cobra.Command{
		Use: "check --policy-file FILE [--node-config FILE]", Short: "Validate a policy file and a node's file", Args: cobra.NoArgs,
		Long: "Validate a policy file and a node's file, and warn of what is probably not meant.\n" +
			"Exit 0: valid, with or without warnings. Exit 2: a bad file.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			p, local, err := files.load(cmd)
			if err != nil {
				return err
			}
			if err := p.CheckIssuers(issuers); err != nil {
				return usageError{err}
			}
			warnings := p.Warnings(local)
			if files.json {
				return printJSON(struct {
					Warnings []string `json:"warnings"`
				}{append([]string{}, warnings...)})
			}
			var out strings.Builder
			for _, warning := range warnings {
				fmt.Fprintln(&out, "warning:", warning)
			}
			for _, path := range []string{files.policy, files.node} {
				if path != "" {
					fmt.Fprintln(&out, path, "is valid")
				}
			}
			return printText(out.String())
		},
	}
	files.addFlags(cmd)
	cmd.Flags().StringSliceVar(&issuers, "issuer", nil, "the issuers that the hub trusts; with several, each binding must name one")
	return cmd
}

func policyExplainCommand() *cobra.Command {
	var files policyFiles
	var claims, service string
	var scenario policy.Scenario
	cmd := &cobra.Command{
		Use: "explain --policy-file FILE --claims FILE.json --service type://name", Short: "Show what a node would decide, and why", Args: cobra.NoArgs,
		Long: "Mint a token for the claims under a throwaway key, have a node's verifier decide, and print\n" +
			"the facts and the deciding rule. Exit 0: allowed. Exit 1: denied. Exit 2: a bad file.",
		Example: "  trustmesh policy explain --claims ada.json --service mcp://warehouse --target group:data-nodes",
		RunE: func(cmd *cobra.Command, _ []string) error {
			p, local, err := files.load(cmd)
			if err != nil {
				return err
			}
			scenario.Attenuation = local
			if scenario.Service, err = policy.ParseService(service); err != nil {
				return usagef("--service: %w", err)
			}
			text, err := textfile.Read(claims, maxClaimsBytes)
			if err != nil {
				return usageError{err}
			}
			if scenario.Identity, err = policy.IdentityFromClaims([]byte(text)); err != nil {
				return usagef("%s: %w", claims, err)
			}
			e, err := p.Explain(cmd.Context(), scenario, time.Now())
			if err != nil {
				return usageError{err}
			}
			if files.json {
				err = printJSON(e)
			} else {
				err = printPolicyExplanation(e)
			}
			if err == nil && !e.Allowed {
				return errors.New("the call would be denied")
			}
			return err
		},
	}
	files.addFlags(cmd)
	cmd.Flags().StringVar(&claims, "claims", "", "a JSON file with the claims of an OIDC token")
	cmd.Flags().StringVar(&service, "service", "", "what is called, as type://name")
	cmd.Flags().StringArrayVar(&scenario.Targets, "target", nil, "what the node is, as kind:value; repeat it for more")
	_ = cmd.MarkFlagRequired("claims")
	_ = cmd.MarkFlagRequired("service")
	return cmd
}

func printPolicyExplanation(e policy.Explanation) error {
	verdict := "denied"
	switch {
	case e.Allowed:
		verdict = "allowed"
	case e.Local:
		verdict = "denied by the node's file"
	}
	const next = ";\n  "
	return printText(fmt.Sprintf("Token:\n  %s;\nNode:\n  %s;\n%s: %s\n", strings.Join(e.Token, next), strings.Join(e.Node, next), verdict, e.Rule))
}
