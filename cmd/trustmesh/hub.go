package main

import (
	"context"
	"encoding/hex"
	"errors"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/bridge/hub"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/trustcard"
)

func (a *app) hubCommand() *cobra.Command {
	var (
		config                               hub.Config
		issuers, key, listen, announce, auds string
		monitor                              string
		embedExpiry                          bool
	)
	cmd := &cobra.Command{
		Use: "hub", Short: "Run a hub, which turns OIDC tokens into Biscuits for nodes", Args: cobra.NoArgs,
		Long: "Run a hub from flags alone. It enrols nodes, tells them of keys and bans, and is their relay.\n" +
			"A line that starts with \"ready\" gives its URL and its addresses. Lists are comma-separated.\n" +
			"The policy file is read again when it changes.",
		Example: "  trustmesh hub --issuer https://login.example.org --client-id mesh --policy-file policies.yaml",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			fromEnv(cmd, map[string]string{"issuer": "SAM_OIDC_ISSUER", "client-id": "SAM_OIDC_ID", "key": "SAM_HUB_KEY", "admin-token": "TRUSTMESH_HUB_ADMIN_TOKEN"}) //nolint:gosec // These are names.
			config.Issuers, config.Audiences, config.Listen, config.Announce = commaList(issuers), commaList(auds), commaList(listen), commaList(announce)
			config.OmitExpiryCheck, config.Logger = !embedExpiry, a.log.Named("hub")
			switch config.Key, err = hex.DecodeString(strings.TrimSpace(key)); {
			case err != nil:
				return usagef("--key or SAM_HUB_KEY must be 64 hex digits: make one with `openssl rand -hex 32`")
			case len(config.Issuers) == 0:
				return usagef("no issuer is trusted unless named: give --issuer, or set SAM_OIDC_ISSUER")
			case len(config.Audiences) == 0 || config.PolicyFile == "" || config.BindAddress == "":
				return usagef("--allowed-audiences, --policy-file and --bind-address cannot be empty")
			case config.Overlap <= 0:
				return usagef("--key-grace-period must be more than 0, as in 1s or 1h")
			}
			if config.InsecureSkipTLSVerify {
				a.log.Warn("with --insecure-skip-tls-verify, anyone between the hub and an issuer can enrol as any user")
			}
			ctx, stop, err := launch.ObserveAlone(cmd.Context(), trustcard.Hub, monitor, config.Logger)
			if err != nil {
				return err
			}
			defer stop()
			done := working("starting")
			h, err := hub.Start(ctx, config)
			done()
			if errors.Is(err, hub.ErrConfig) {
				return usageError{err}
			} else if err != nil {
				return err
			}
			return errors.Join(stayReady(cmd.Context(), append([]string{h.URL()}, h.Addresses()...)...), h.Close())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&monitor, "monitor-listen", "", "host:port for /healthz, /readyz and /metrics alone (TRUSTMESH_MONITOR_LISTEN)")
	flags.StringVar(&issuers, "issuer", "", "the OIDC issuers to trust (SAM_OIDC_ISSUER)")
	flags.StringVar(&config.ClientID, "client-id", "", "the OIDC client that nodes sign in with (SAM_OIDC_ID)")
	flags.StringVar(&auds, "allowed-audiences", "sam-mesh-audience", "the audiences to accept, besides the client id")
	flags.BoolVar(&config.InsecureSkipTLSVerify, "insecure-skip-tls-verify", false, "accept any certificate from an issuer")
	flags.StringVar(&key, "key", "", "the signing key, a 32-byte seed in hex (SAM_HUB_KEY; default generated)")
	flags.StringVar(&config.KeysDB, "keys-db", "keys.db", "the BoltDB file of keys and bans")
	flags.DurationVar(&config.RotateEvery, "key-rotation-interval", 0, "replace the signing key at this age (default never)")
	flags.DurationVar(&config.Overlap, "key-grace-period", time.Hour, "how long a replaced key stays trusted")
	flags.StringVar(&config.PolicyFile, "policy-file", "policies.yaml", "the roles and bindings")
	flags.BoolVar(&embedExpiry, "embed-expiry-check", true, "put a time check in tokens; false suits verifiers that supply no time")
	flags.StringVar(&listen, "listen", "/ip4/0.0.0.0/tcp/4001,/ip4/0.0.0.0/udp/4001/quic-v1", "the libp2p addresses to listen on")
	flags.StringVar(&announce, "announce", "", "the libp2p addresses that nodes are told (default those listened on)")
	flags.StringVar(&config.BindAddress, "bind-address", ":9090", "host:port for HTTP")
	flags.StringVar(&config.TLSCertFile, "tls-cert-file", "", "serve HTTPS with this certificate")
	flags.StringVar(&config.TLSKeyFile, "tls-key-file", "", "the certificate's key")
	flags.StringVar(&config.AdminToken, "admin-token", "", "opens the /admin routes (TRUSTMESH_HUB_ADMIN_TOKEN)")
	return cmd
}

// fromEnv fills string flags that were not given. As defaults, secrets would show in --help.
func fromEnv(cmd *cobra.Command, variables map[string]string) {
	for name, variable := range variables {
		if value := os.Getenv(variable); value != "" && !cmd.Flags().Changed(name) {
			_ = cmd.Flags().Set(name, value) // Any text is a string.
		}
	}
}

func commaList(text string) []string {
	items := strings.Split(text, ",")
	for i := range items {
		items[i] = strings.TrimSpace(items[i])
	}
	return slices.DeleteFunc(items, func(item string) bool { return item == "" })
}

// stayReady prints the ready line and waits for the signal to stop. The SIGHUP
// that makes `up` reload must not end a hub or node by accident.
func stayReady(ctx context.Context, words ...string) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	if err := printText(strings.TrimSpace("ready "+strings.Join(words, " ")) + "\n"); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}
