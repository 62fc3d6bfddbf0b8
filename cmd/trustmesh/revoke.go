package main

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/registry"
)

const revocationsPath = "/api/v1/platform/revocations"

func revokeCommand() *cobra.Command {
	return group("revoke", "Revoke a user, task, token, component, key or peer across the mesh",
		revokeKindCommand(registry.RevokedUser, "SUB", "Revoke all that a user has been issued so far, and cancel their tasks"),
		revokeKindCommand(registry.RevokedTask, "ID", "Cancel a task and all that it delegated, and refuse its token"),
		revokeKindCommand(registry.RevokedToken, "JTI", "Revoke one token, by its jti"),
		revokeKindCommand(registry.RevokedComponent, "ID", "Stop trusting a gateway or an agent, until lifted"),
		revokeKindCommand(registry.RevokedKey, "THUMBPRINT", "Stop trusting a signing key, until lifted; put -- before one that starts with a dash"),
		revokeKindCommand(registry.RevokedPeer, "ID", "Stop trusting a libp2p peer, until lifted"),
		revokeListCommand())
}

func revokeKindCommand(kind registry.RevocationKind, argument, short string) *cobra.Command {
	var flags gatewayFlags
	request := struct {
		Kind registry.RevocationKind `json:"kind"`
		Name string                  `json:"name"`
		IdP  string                  `json:"idp,omitzero"` //nolint:revive // Identity provider is spelled IdP.
		Lift bool                    `json:"lift,omitzero"`
	}{Kind: kind}
	type answer struct {
		Revocation registry.Revocation `json:"revocation"`
	}
	cmd := &cobra.Command{
		Use: string(kind) + " " + argument, Short: short, Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			request.Name = args[0]
			body, err := post(cmd.Context(), flags, revocationsPath, request)
			if err != nil {
				return err
			}
			return report(flags, body, func(a answer) error {
				if request.Lift {
					return printText(fmt.Sprintf("lifted the revocation of the %s %q\n", kind, request.Name))
				}
				return printText(fmt.Sprintf("revoked the %s %q until %s\n", kind, request.Name, revokedUntil(a.Revocation)))
			})
		},
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&request.Lift, "lift", false, "take the entry off the list instead")
	if kind == registry.RevokedUser {
		cmd.Flags().StringVar(&request.IdP, "idp", "", "only the user of this identity provider (default: of every provider)")
	}
	return cmd
}

func revokeListCommand() *cobra.Command {
	var flags gatewayFlags
	type answer struct {
		Revocations []registry.Revocation `json:"revocations"`
	}
	cmd := &cobra.Command{
		Use: "list", Short: "List what is revoked", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			body, err := flags.call(cmd.Context(), http.MethodGet, revocationsPath, nil)
			if err != nil {
				return err
			}
			return report(flags, body, func(a answer) error {
				rows := [][]string{{"KIND", "NAME", "IDP", "AT", "UNTIL"}}
				for _, e := range a.Revocations {
					rows = append(rows, []string{string(e.Kind), e.Name, cmp.Or(e.IdP, "-"), e.At.UTC().Format(time.RFC3339), revokedUntil(e)})
				}
				return printTable(rows)
			})
		},
	}
	flags.register(cmd)
	return cmd
}

func revokedUntil(e registry.Revocation) string {
	if e.Until.IsZero() {
		return "lifted"
	}
	return e.Until.UTC().Format(time.RFC3339)
}
