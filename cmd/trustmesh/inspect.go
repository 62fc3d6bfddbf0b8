package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/identity"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
	"github.com/trustmesh/trustmesh/internal/textfile"
	"github.com/trustmesh/trustmesh/registry"
	"github.com/trustmesh/trustmesh/trustcard"
)

const maxInspectBytes = 4 * broker.MaxMessageBytes

type inspectFlags struct {
	message, cards, as string
	asJSON             bool
}

func (a *app) inspectCommand() *cobra.Command {
	var flags inspectFlags
	cmd := &cobra.Command{
		Use: "inspect [TOKEN]", Short: "Show each check on a token or a message, passed or failed, and why", Args: cobra.MaximumNArgs(1),
		Long: "Show each check on a token or a message, passed or failed, and why. Without TOKEN, or with -,\n" +
			"it reads standard input. A message is JSON: {\"topic\":…,\"properties\":{…},\"body\":\"…\"}.\n" +
			"Keys come from the running mesh, or from --cards. Exit 1 if a check fails.",
		Example: "  trustmesh token inspect < token.txt\n  trustmesh token inspect --message request.json --cards cards.json",
		RunE: func(cmd *cobra.Command, args []string) error {
			input, err := flags.readInput(args)
			if err != nil {
				return usageError{err}
			}
			report, err := a.inspect(cmd.Context(), flags, input)
			if err != nil {
				return err
			}
			if flags.asJSON {
				err = printJSON(report)
			} else {
				err = printInspection(report)
			}
			if err == nil && report.Reason != "" {
				err = fmt.Errorf("an agent would refuse it: %s", report.Reason)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&flags.message, "message", "", "a file that holds a whole message")
	cmd.Flags().StringVar(&flags.cards, "cards", "", "a file with a Trust Card, or the output of `cards --json`, to trust instead of the running mesh")
	cmd.Flags().StringVar(&flags.as, "as", "", "the component whose broker login to use")
	cmd.Flags().BoolVar(&flags.asJSON, "json", false, "print JSON")
	return cmd
}

func (f inspectFlags) readInput(args []string) (text string, err error) {
	switch {
	case f.message != "" && len(args) > 0:
		err = fmt.Errorf("give a token or --message, not both")
	case f.message != "":
		text, err = textfile.Read(f.message, maxInspectBytes)
	case len(args) == 0 || args[0] == "-":
		text, err = textfile.ReadFrom(os.Stdin, "standard input", maxInspectBytes)
	default:
		text = args[0]
	}
	return strings.TrimPrefix(strings.TrimSpace(text), "Bearer "), err
}

func (a *app) inspect(ctx context.Context, flags inspectFlags, input string) (identity.Report, error) {
	var message *broker.Message
	recipient := "any"
	if flags.message != "" || strings.HasPrefix(input, "{") {
		m, id, err := parseMessage(input)
		if err != nil {
			return identity.Report{}, usagef(`the message must be {"topic":…,"properties":{…},"body":"…"}: %w`, err)
		}
		message, recipient = &m, id
	}
	verifier, err := a.verifierFor(ctx, flags, recipient)
	if err != nil {
		return identity.Report{}, err
	}
	if message != nil {
		return verifier.Inspect(*message), nil
	}
	return verifier.InspectToken(input), nil
}

func parseMessage(text string) (m broker.Message, recipient string, err error) {
	var in struct {
		Topic      string            `json:"topic"`
		Properties map[string]string `json:"properties"`
		Body       string            `json:"body"`
	}
	if err := strictjson.Unmarshal([]byte(text), &in); err != nil {
		return m, "", err
	}
	_, rest, _ := strings.Cut(in.Topic, "/a2a/v1/agent/request/")
	if recipient, _, _ = strings.Cut(rest, "/"); recipient == "" {
		return m, "", fmt.Errorf("its topic must be an agent's request topic, in slash form")
	}
	for name, value := range in.Properties {
		m.Properties = append(m.Properties, broker.Property{Name: name, Value: value})
	}
	m.Body = []byte(in.Body)
	m.Topic, err = broker.ParseTopic(in.Topic)
	return m, recipient, err
}

// verifierFor stands in for the recipient, with its settings if the mesh file has it.
func (a *app) verifierFor(ctx context.Context, flags inspectFlags, recipient string) (*identity.Verifier, error) {
	var cfg identity.Config
	var file *meshfile.File
	var keys *registry.Registry
	var err error
	if _, statErr := os.Stat(a.config); statErr == nil || a.config != defaultConfig {
		if file, err = a.load(); err != nil {
			return nil, err
		}
		c, findErr := file.Find(recipient)
		if findErr != nil {
			c = meshfile.Component{Settings: file.Components[0].Settings}
		}
		cfg = identity.Config{Namespace: file.Namespace, Settings: c.Trust(), RequireScopes: c.RequireScopes, RequireBinding: c.RequireBinding}
	}
	switch {
	case flags.cards != "":
		if keys, cfg.Namespace, err = readCards(flags.cards); err != nil {
			return nil, usagef("%s: %w", flags.cards, err)
		}
	case file != nil:
		keys, err = a.collectCards(ctx, file, flags.as)
	default:
		cfg.Namespace, _ = trustcard.ParseNamespace("unknown")
		err = fmt.Errorf("there is no mesh file %s", a.config)
	}
	if err != nil {
		a.log.Warn("no keys are known, so no signature can pass: name a running mesh with --config, or give --cards", zap.Error(err))
	}
	if cfg.Component, err = trustcard.NewComponent(trustcard.Agent, recipient); err != nil {
		return nil, usageError{err}
	}
	return identity.NewVerifier(cfg, cmp.Or(keys, registry.New(registry.Config{Namespace: cfg.Namespace})))
}

// readCards takes each card's word for whose it is, since the user chose the file.
func readCards(path string) (keys *registry.Registry, ns trustcard.Namespace, err error) {
	text, err := textfile.Read(path, maxInspectBytes)
	if err != nil {
		return nil, ns, err
	}
	var report cardsReport
	if err := strictjson.Unmarshal([]byte(text), &report); err != nil {
		return nil, ns, err
	}
	if len(report.Cards) == 0 {
		report.Cards = append(report.Cards, []byte(text))
	}
	for _, body := range report.Cards {
		var claims struct {
			Type      trustcard.Type `json:"component_type"`
			ID        string         `json:"component_id"`
			Namespace string         `json:"namespace"`
		}
		readErr := strictjson.Unmarshal(body, &claims)
		owner, ownerErr := trustcard.NewComponent(claims.Type, claims.ID)
		if keys == nil {
			ns, err = trustcard.ParseNamespace(claims.Namespace)
			keys = registry.New(registry.Config{Namespace: ns})
		}
		if err := cmp.Or(readErr, ownerErr, err); err != nil {
			return nil, ns, fmt.Errorf("it holds no Trust Card: %w", err)
		}
		if err := keys.Accept(broker.Message{Topic: ns.Card(owner), Body: body}); err != nil {
			return nil, ns, fmt.Errorf("the card of %s: %w", owner, err)
		}
	}
	return keys, ns, nil
}

func printInspection(report identity.Report) error {
	for i, claims := range report.Links {
		name := "token"
		if i > 0 {
			name = fmt.Sprintf("hop %d", i)
		}
		if err := cmp.Or(printText(name+" "), printJSON(claims)); err != nil {
			return err
		}
	}
	var rows [][]string
	for _, f := range report.Findings {
		detail := f.Detail
		if f.Reason != "" {
			detail = string(f.Reason) + ": " + detail
		}
		rows = append(rows, []string{string(f.Verdict), strings.TrimSpace(fmt.Sprintf("%-32s  %s", f.Check, detail))})
	}
	return printTable(rows)
}
