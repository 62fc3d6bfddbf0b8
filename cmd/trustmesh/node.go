package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/oauth2"

	"github.com/trustmesh/trustmesh/bridge/node"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	defaultNodeConfig = "sam-node-config.yaml"
	defaultNodeDir    = ".trustmesh-node"
)

func (a *app) nodeCommand() *cobra.Command {
	return group("node", "Offer tools and inference to a mesh, and use those of other nodes", a.nodeJoinCommand(), a.nodeRunCommand())
}

func (a *app) nodeDir() string {
	if a.stateDir != "" {
		return a.stateDir
	}
	return defaultNodeDir
}

func asNodeUsage(err error) error {
	if errors.Is(err, node.ErrConfig) {
		return usageError{err}
	}
	return err
}

func (a *app) nodeJoinCommand() *cobra.Command {
	var (
		config    node.JoinConfig
		noBrowser bool
		port      uint16
	)
	cmd := &cobra.Command{
		Use: "join HUB_URL", Short: "Enrol this node with a hub", Args: cobra.ExactArgs(1),
		Long: "Enrol this node with a hub, by signing in with a browser or with an OIDC token in hand.\n" +
			"The node's key and login are saved in --state-dir, by default " + defaultNodeDir + ".",
		Example: "  trustmesh node join https://hub.example.org:9090",
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("jwt") && config.JWT == "" {
				return usagef("--jwt is empty: give a token, or leave the flag out to sign in with a browser")
			}
			if config.JWTFile == "" {
				fromEnv(cmd, map[string]string{"jwt": "TRUSTMESH_NODE_JWT", "client-secret": "TRUSTMESH_NODE_CLIENT_SECRET"}) //nolint:gosec // These are names.
			}
			config.Dir, config.HubURL = a.nodeDir(), args[0]
			config.SignIn = func(ctx context.Context, client oauth2.Config) (*oauth2.Token, error) {
				verifier := oauth2.GenerateVerifier()
				code, err := codeFromBrowser(ctx, port, noBrowser, func(redirect, state string) (string, error) {
					client.RedirectURL = redirect
					return client.AuthCodeURL(state, oauth2.S256ChallengeOption(verifier)), nil
				})
				if err != nil {
					return nil, err
				} else if code == "" {
					return nil, errors.New("the identity provider refused the sign-in")
				}
				return client.Exchange(ctx, code, oauth2.VerifierOption(verifier))
			}
			id, credential, err := node.Join(cmd.Context(), config)
			if err != nil {
				return asNodeUsage(err)
			}
			fmt.Fprintf(os.Stderr, "Joined, with a token that lasts until %s. Now run `trustmesh node run`.\n", credential.Expires.UTC().Format(time.RFC3339))
			return printText(id + "\n")
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.JWT, "jwt", "", "an OIDC token to enrol with (TRUSTMESH_NODE_JWT)")
	flags.StringVar(&config.JWTFile, "jwt-path", "", "a file with an OIDC token, read again at each renewal")
	flags.StringVar(&config.Issuer, "issuer", "", "where the browser signs in (default the hub's first issuer)")
	flags.StringVar(&config.ClientSecret, "client-secret", "", "if the issuer demands one (TRUSTMESH_NODE_CLIENT_SECRET)")
	flags.Uint16Var(&port, "callback-port", 0, "the loopback port that the browser returns to (default any)")
	flags.BoolVar(&noBrowser, "no-browser", false, "print the sign-in URL without opening it")
	return cmd
}

func (a *app) nodeRunCommand() *cobra.Command {
	var (
		config                    node.Config
		listen, announce, monitor string
	)
	cmd := &cobra.Command{
		Use: "run", Short: "Run a node that has joined", Args: cobra.NoArgs,
		Long: "Run a node that has joined. --config names the node's file of services and rules; without the\n" +
			"flag, " + defaultNodeConfig + " is read if it exists. --state-dir defaults to " + defaultNodeDir + ".\n" +
			"A line that starts with \"ready\" gives the peer id and the local URL.",
		Example: "  trustmesh node run --config warehouse.yaml",
		RunE: func(cmd *cobra.Command, _ []string) error {
			fromEnv(cmd, map[string]string{"api-token": "TRUSTMESH_NODE_API_TOKEN"}) //nolint:gosec // These are names.
			path, named := defaultNodeConfig, cmd.Flags().Changed("config")
			if named {
				path = a.config
			}
			if _, err := os.Lstat(path); named || !errors.Is(err, fs.ErrNotExist) {
				file, err := policy.LoadNodeConfig(path)
				if err != nil {
					return usageError{err}
				}
				config.File = *file
			}
			config.Dir, config.WorkDir, config.Logger = a.nodeDir(), filepath.Dir(path), a.log.Named("node")
			config.Listen, config.Announce = commaList(listen), commaList(announce)
			ctx, stop, err := launch.ObserveAlone(cmd.Context(), trustcard.Node, monitor, config.Logger)
			if err != nil {
				return err
			}
			defer stop()
			done := working("joining the mesh")
			n, err := node.Start(ctx, config)
			done()
			if err != nil {
				return asNodeUsage(err)
			}
			return errors.Join(stayReady(cmd.Context(), n.ID(), n.URL()), n.Close())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&monitor, "monitor-listen", "", "host:port for /healthz, /readyz and /metrics alone (TRUSTMESH_MONITOR_LISTEN)")
	flags.StringVar(&listen, "listen", "/ip4/0.0.0.0/tcp/0,/ip4/0.0.0.0/udp/0/quic-v1", "the libp2p addresses to listen on; empty uses only the hub's relay")
	flags.StringVar(&announce, "announce", "", "the libp2p addresses that others are told (default those listened on)")
	flags.StringVar(&config.BindAddress, "bind-address", "127.0.0.1:8080", "loopback host:port for the local routes; empty serves none")
	flags.StringVar(&config.APIToken, "api-token", "", "guards the local routes (TRUSTMESH_NODE_API_TOKEN; default api-token in the state folder)")
	return cmd
}
