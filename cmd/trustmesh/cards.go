package main

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const (
	dialTimeout = 3 * time.Second
	// A component answers a sync within a second, and nothing says how many
	// replicas there are to wait for.
	syncWait = 1500 * time.Millisecond
	// Components that should be running and have not answered get a second chance.
	syncRounds = 2
)

// cardsReport is what `cards --json` prints and `token inspect --cards` reads.
type cardsReport struct {
	Cards []json.RawMessage `json:"cards"`
}

func (a *app) cardsCommand() *cobra.Command {
	var as string
	var asJSON bool
	cmd := &cobra.Command{
		Use: "cards", Short: "List the Trust Cards of the running components", Args: cobra.NoArgs, Example: "  trustmesh cards --json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			file, err := a.load()
			if err != nil {
				return err
			}
			keys, err := a.collectCards(cmd.Context(), file, as)
			if err != nil {
				return err
			}
			if asJSON {
				return printCardsJSON(keys.Cards())
			}
			return printCards(keys.Cards())
		},
	}
	cmd.Flags().StringVar(&as, "as", "", "the component whose broker login to use (default: the first that has one here)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the cards as JSON")
	return cmd
}

// collectCards asks every component for its card, on a borrowed login.
func (a *app) collectCards(ctx context.Context, file *meshfile.File, as string) (*registry.Registry, error) {
	c, err := borrowLogin(file, as)
	if err != nil {
		return nil, usageError{err}
	}
	defer working("asking for Trust Cards")()
	dialing, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := launch.Dial(dialing, file, c, nil)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	keys, err := registry.Follow(dialing, conn, registry.Config{Namespace: file.Namespace, ClockSkew: c.Trust().ClockSkew, Logger: a.log})
	if err != nil {
		return nil, err
	}
	defer keys.Close()
	for range syncRounds {
		if err := askForCards(ctx, conn, file.Namespace); err != nil {
			return nil, err
		}
		if len(silent(file, keys)) == 0 {
			return keys, nil
		}
	}
	a.log.Warn("some components sent no card: are they running?", zap.Strings("ids", silent(file, keys)))
	return keys, nil
}

func askForCards(ctx context.Context, conn broker.Conn, ns trustcard.Namespace) error {
	for _, typ := range []trustcard.Type{trustcard.Gateway, trustcard.IAM, trustcard.Agent, trustcard.Hub, trustcard.Node} {
		if err := conn.Publish(ctx, broker.Message{Topic: ns.SyncAll(typ)}); err != nil {
			return err
		}
	}
	select {
	case <-time.After(syncWait):
	case <-ctx.Done():
	}
	return ctx.Err()
}

// silent leaves out external components, which need not have a card.
func silent(file *meshfile.File, keys *registry.Registry) (ids []string) {
	heard := map[trustcard.Component]bool{}
	for _, card := range keys.Cards() {
		heard[card.Component] = true
	}
	for _, c := range file.Components {
		if !heard[c.Name] && !c.External && c.TrustManager.Enabled {
			ids = append(ids, c.ID)
		}
	}
	return ids
}

func borrowLogin(file *meshfile.File, as string) (meshfile.Component, error) {
	if as != "" {
		c, err := file.Find(as)
		c.Login = launch.LoginFromEnv(c.Login)
		return c, err
	}
	for _, c := range file.Components {
		if launch.HasLogin(file, c) {
			return c, nil
		}
	}
	return meshfile.Component{}, fmt.Errorf("%s holds no broker login: run `trustmesh up` first, or give --as ID and TRUSTMESH_BROKER_PASSWORD", file.StateDir)
}

func printCardsJSON(cards []trustcard.Card) error {
	var report cardsReport
	for _, card := range cards {
		m, err := card.Message(trustcard.Seconds)
		if err != nil {
			return err
		}
		report.Cards = append(report.Cards, m.Body)
	}
	return printJSON(report)
}

func printCards(cards []trustcard.Card) error {
	rows := [][]string{{"TYPE", "ID", "INSTANCE", "TRUSTED FOR", "KEYS"}}
	for _, card := range cards {
		var kids []string
		for _, key := range card.Keys {
			kids = append(kids, key.ID())
		}
		rows = append(rows, []string{
			string(card.Component.Type()), card.Component.ID(), card.Instance.String(),
			time.Until(card.ExpiresAt).Round(time.Second).String(), strings.Join(kids, " "),
		})
	}
	return printTable(rows)
}
