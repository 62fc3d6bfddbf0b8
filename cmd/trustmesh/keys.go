package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/trustcard"
)

// A running component switches keys in about two seconds.
const rotationWait = 6 * time.Second

type rotationReport struct {
	ID      string `json:"id"`
	KeyID   string `json:"kid"`
	Signing bool   `json:"signing"`
}

func (a *app) rotateCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "rotate ID", Short: "Give a component a new signing key, with no downtime", Args: cobra.ExactArgs(1),
		Long: "Give a component a new signing key. Run it where the component's state folder is.\n" +
			"The component lists the key in its card, then signs with it, and keeps the old public key\n" +
			"listed until all that it signed has expired.",
		Example: "  trustmesh keys rotate web",
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := a.rotate(cmd.Context(), args[0])
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(report)
			case report.Signing:
				return printText(fmt.Sprintf("%s now signs with the key %s\n", report.ID, report.KeyID))
			}
			return printText(fmt.Sprintf("%s will sign with the key %s once it is running and connected\n", report.ID, report.KeyID))
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (a *app) rotate(ctx context.Context, id string) (rotationReport, error) {
	report := rotationReport{ID: id}
	file, c, err := a.loadComponent(id)
	switch {
	case err != nil:
		return report, err
	case !c.TrustManager.Enabled:
		return report, usagef("%s has no keys, since trust_manager.enabled is false", id)
	case c.TrustCard.PEMFile != "":
		return report, usagef("the key of %s comes from %s: replace that file to rotate it", id, c.TrustCard.PEMFile)
	case c.TrustCard.Keys == meshfile.EphemeralKeys:
		return report, usagef("%s has ephemeral keys: restart it to get a new one", id)
	case !launch.HasKeys(file, c): // New ones would be made here, where the component never looks.
		return report, usagef("%s has no keys in %s: run this where its state folder is, once it has run", id, file.ComponentDir(c))
	}
	ring, err := launch.KeyRing(file, c)
	if err != nil {
		return report, err
	}
	if report.KeyID, err = ring.Rotate(time.Now()); err != nil {
		return report, err
	}
	defer working("waiting for " + id + " to publish its next key")()
	report.Signing, err = awaitKey(ctx, ring, report.KeyID)
	return report, err
}

func awaitKey(ctx context.Context, ring *trustcard.KeyRing, kid string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, rotationWait)
	defer cancel()
	for ring.Current().ID() != kid {
		select {
		case <-ctx.Done():
			return false, nil
		case <-time.After(100 * time.Millisecond):
		}
		if err := ring.Reload(); err != nil {
			return false, err
		}
	}
	return true, nil
}
