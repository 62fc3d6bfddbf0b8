package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	aclaudit "github.com/trustmesh/trustmesh/acl/audit"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/printable"
	"github.com/trustmesh/trustmesh/internal/subject"
)

// aclSource is the flags of the commands that read a broker's configuration.
type aclSource struct {
	format string
	asJSON bool
}

func (s *aclSource) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.format, "format", "nats", "one of nats, mosquitto, solace-semp")
	cmd.Flags().BoolVar(&s.asJSON, "json", false, "print JSON")
}

var aclReaders = map[string]func(string) (*aclaudit.Config, error){
	"nats": aclaudit.ReadNATS, "mosquitto": aclaudit.ReadMosquitto, "solace-semp": aclaudit.ReadSEMP,
}

func (s *aclSource) read(path string) (*aclaudit.Config, error) {
	read := aclReaders[s.format]
	if read == nil {
		return nil, usagef("the format %q cannot be read: use --format nats, mosquitto or solace-semp", s.format)
	}
	config, err := read(path)
	if err != nil {
		return nil, usageError{err}
	}
	return config, nil
}

func (a *app) aclAuditCommand() *cobra.Command {
	var source aclSource
	cmd := &cobra.Command{
		Use: "audit --format FORMAT FILE", Short: "Find where a broker's configuration differs from what the mesh needs", Args: cobra.ExactArgs(1),
		Long: "List each way in which a login can forge a card or a revocation, or read another's messages, and each\n" +
			"right that is missing or in excess. What cannot be analysed is a finding too. Exits 1 on findings.\n" +
			"FILE is a NATS server file, a mosquitto.conf or its ACL file alone, or SEMP's JSON.",
		Example: "  trustmesh acl audit --format nats broker/nats.conf",
		RunE: func(_ *cobra.Command, args []string) error {
			findings, err := a.auditACL(&source, args[0])
			switch {
			case err != nil:
				return err
			case source.asJSON:
				err = printJSON(struct {
					Findings []aclaudit.Finding `json:"findings"`
				}{findings})
			case len(findings) == 0:
				err = printText("No findings.\n")
			default:
				err = printText(findingsText(findings))
			}
			if err == nil && len(findings) > 0 {
				err = fmt.Errorf("%s has findings: %d", args[0], len(findings))
			}
			return err
		},
	}
	source.addFlags(cmd)
	return cmd
}

func (a *app) auditACL(source *aclSource, path string) ([]aclaudit.Finding, error) {
	config, err := source.read(path)
	if err != nil {
		return nil, err
	}
	file, err := a.load()
	if err != nil {
		return nil, err
	}
	var options aclaudit.Options
	if source.format == "nats" {
		if options.NKeys, err = launch.PublicNKeys(file); err != nil {
			return nil, usageError{err}
		}
	}
	findings, err := config.Audit(file.ACL(), options)
	if err != nil {
		return nil, usageError{err}
	}
	return findings, nil
}

func findingsText(findings []aclaudit.Finding) string {
	var out strings.Builder
	for _, f := range findings {
		fmt.Fprintln(&out, f.Kind)
		for _, row := range [][2]string{{"login", f.Login}, {"topic", f.Topic}, {"rule", f.Rule}, {"fix", f.Fix}} {
			if row[1] != "" {
				fmt.Fprintf(&out, "  %-6s %s\n", row[0], strings.ReplaceAll(printable.Text(row[1]), "\n", " "))
			}
		}
	}
	return out.String()
}

func whoCanCommand() *cobra.Command {
	var source aclSource
	cmd := &cobra.Command{
		Use: "who-can --format FORMAT FILE TOPIC", Short: "List the logins that can publish and subscribe on a topic", Args: cobra.ExactArgs(2),
		Long: "List the logins that can publish and subscribe on a topic, by any way that the audit knows.\n" +
			"It needs no mesh file. Exits 1 if the configuration leaves room for others.",
		Example: "  trustmesh acl who-can --format nats broker/nats.conf acme/prod/a2a/v1/trust/gateway/web",
		RunE: func(_ *cobra.Command, args []string) error {
			name := args[1]
			if source.format == "nats" && (!strings.Contains(name, "/") || strings.Contains(name, ".a2a.v1.")) {
				name = subject.Swap(name) // It was given as a NATS subject.
			}
			topic, err := broker.ParseTopic(name)
			if err != nil {
				return usageError{err}
			}
			config, err := source.read(args[0])
			if err != nil {
				return err
			}
			answer := config.WhoCan(topic)
			if source.asJSON {
				err = printJSON(answer)
			} else {
				err = printAccess(answer)
			}
			if err == nil && len(answer.Findings) > 0 {
				err = errors.New("the configuration leaves room for other logins")
			}
			return err
		},
	}
	source.addFlags(cmd)
	return cmd
}

func printAccess(answer aclaudit.Answer) error {
	rows := [][]string{{"ACTION", "LOGIN", "ACCOUNT", "RULE"}}
	add := func(action string, list []aclaudit.Access) {
		if len(list) == 0 {
			rows = append(rows, []string{action, "(nobody)"})
		}
		for _, access := range list {
			rows = append(rows, []string{action, access.Login, access.Account, access.Rule})
		}
	}
	add("publish", answer.Publish)
	add("subscribe", answer.Subscribe)
	if err := printTable(rows); err != nil {
		return err
	}
	return printText(findingsText(answer.Findings))
}
