// Command trustmesh runs a mesh of agents in which every message proves which
// user it acts for. Run `trustmesh demo` to see one, or `trustmesh help`.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/trustmesh/trustmesh/internal/diskfull"
	"github.com/trustmesh/trustmesh/internal/launch"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/printable"
)

const (
	exitFailed = 1
	exitUsage  = 2

	defaultConfig = "trustmesh.yaml"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	log.SetOutput(safeWriter{os.Stderr})
	os.Exit(execute(ctx))
}

// usageError is bad usage or configuration, as opposed to a failure of the work.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// app holds the flags that every command has.
type app struct {
	config, stateDir    string
	logLevel, logFormat string
	log                 *zap.Logger
}

func execute(ctx context.Context) int {
	a := &app{}
	cmd, err := a.root().ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	// If this fails, there is nowhere left to complain.
	_ = write(os.Stderr, red.on(os.Stderr, "trustmesh:")+" "+printable.Text(diskfull.Explain(err).Error())+"\n")
	if a.log == nil { // Cobra refused the words before any command ran.
		notef("See `%s --help`.", cmd.CommandPath())
		return exitUsage
	}
	_, usage := errors.AsType[usageError](err)
	if _, config := errors.AsType[launch.ConfigError](err); (usage || config) && !diskfull.Is(err) {
		return exitUsage
	}
	return exitFailed
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:           "trustmesh",
		Short:         "Prove which user each message in a mesh of AI agents acts for",
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if err := cmd.ValidateRequiredFlags(); err != nil {
				return err
			}
			return a.openLog()
		},
	}
	flags := root.PersistentFlags()
	flags.StringVar(&a.config, "config", defaultConfig, "the mesh file")
	flags.StringVar(&a.stateDir, "state-dir", "", "where passwords and keys live (default .trustmesh beside the mesh file)")
	flags.StringVar(&a.logLevel, "log-level", "info", "debug, info, warn or error")
	flags.StringVar(&a.logFormat, "log-format", "text", "text or json")
	root.AddCommand(a.demoCommand(), a.initCommand(), a.upCommand(), a.runCommand(), sendCommand(), a.cardsCommand(),
		a.iamCommand(),
		policyCommand(),
		group("keys", "Manage a component's signing keys", a.rotateCommand()),
		group("token", "Look into tokens and messages", a.inspectCommand()),
		a.aclCommand(),
		loginCommand(), logoutCommand(),
		revokeCommand(),
		a.hubCommand(), a.nodeCommand(),
		auditCommand(), a.doctorCommand(), versionCommand())
	addExamples(root)
	a.addCompletions(root)
	return root
}

// group makes a missing or mistyped subcommand an error, where cobra would exit 0.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		return usagef("%s needs a subcommand, such as `%s %s`", name, cmd.CommandPath(), commands[0].Name())
	}}
	cmd.AddCommand(commands...)
	return cmd
}

func (a *app) openLog() error {
	level, err := zapcore.ParseLevel(a.logLevel)
	if err != nil {
		return fmt.Errorf("--log-level %q: use debug, info, warn or error", a.logLevel)
	}
	config := zap.NewProductionEncoderConfig()
	config.EncodeTime, config.NameKey = zapcore.ISO8601TimeEncoder, "component"
	var encoder zapcore.Encoder
	switch a.logFormat {
	case "text":
		encoder = zapcore.NewConsoleEncoder(config)
	case "json":
		encoder = zapcore.NewJSONEncoder(config)
	default:
		return fmt.Errorf("--log-format %q: use text or json", a.logFormat)
	}
	a.log = zap.New(zapcore.NewCore(encoder, zapcore.AddSync(safeWriter{os.Stderr}), level))
	return nil
}

func (a *app) load() (*meshfile.File, error) {
	file, err := meshfile.Load(a.config, a.stateDir)
	if err != nil {
		return nil, usageError{err}
	}
	return file, nil
}

func (a *app) loadComponent(id string) (*meshfile.File, meshfile.Component, error) {
	file, err := a.load()
	if err != nil {
		return nil, meshfile.Component{}, err
	}
	c, err := file.Find(id)
	if err != nil {
		return nil, c, usageError{err}
	}
	return file, c, nil
}
