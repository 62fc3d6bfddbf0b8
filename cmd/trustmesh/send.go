package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/textfile"
)

type sendFlags struct {
	gatewayFlags
	agent, task, context string
	stream               bool
}

func sendCommand() *cobra.Command {
	var flags sendFlags
	cmd := &cobra.Command{
		Use: "send --gateway URL --agent ID TEXT", Short: "Send a task and print the result's text", Args: cobra.MinimumNArgs(1),
		Long: "Send a task and print the result's text. A TEXT of - is read from standard input.\n" +
			"The credential comes from TRUSTMESH_API_KEY, or else from `trustmesh login`.",
		Example: "  export TRUSTMESH_API_KEY=$(cat .trustmesh/admin-api-key)\n" +
			"  trustmesh send --gateway http://127.0.0.1:8080 --agent echo \"hello\"",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			text := strings.Join(args, " ")
			if text == "-" {
				if text, err = textfile.ReadFrom(os.Stdin, "standard input", broker.MaxMessageBytes); err != nil {
					return usageError{err}
				}
			}
			return flags.send(cmd.Context(), text)
		},
	}
	flags.register(cmd)
	cmd.Flags().StringVar(&flags.agent, "agent", "", "the agent's id")
	cmd.Flags().StringVar(&flags.task, "task", "", "answer this task, which needs input")
	cmd.Flags().StringVar(&flags.context, "context", "", "a name for the conversation that the task belongs to")
	cmd.Flags().BoolVar(&flags.stream, "stream", false, "print the answer as it comes")
	cmd.Flags().Lookup("json").Usage = "print the whole task as A2A 1.0 JSON"
	cobra.CheckErr(cmd.MarkFlagRequired("agent"))
	return cmd
}

func (f sendFlags) client(ctx context.Context) (a2ahttp.Client, error) {
	credential, err := f.credential(ctx)
	if err != nil {
		return a2ahttp.Client{}, err
	}
	base, err := f.base()
	return a2ahttp.ForGateway(base, f.agent, credential), err
}

func (f sendFlags) send(ctx context.Context, text string) error {
	client, err := f.client(ctx)
	if err != nil {
		return err
	}
	request := a2ahttp.NewSend(a2a.SendMessage, text)
	if request.Message.TaskID, request.Message.ContextID = f.task, f.context; f.stream {
		request.Method = a2a.SendStreamingMessage
	}
	var out answerPrinter
	onEvent := out.print
	if f.asJSON {
		onEvent = nil
	}
	done := working("waiting for the agent")
	task, err := client.Task(ctx, request, onEvent)
	done()
	if task != nil && errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("the gateway broke off, and the task %s may still be running: get it from /api/v1/tasks before sending it again", task.ID)
	}
	if err = cmp.Or(err, out.endLine()); err != nil {
		return withAdvice(err)
	}
	if f.asJSON {
		if err := printTask(task); err != nil {
			return err
		}
	}
	switch state, remark := task.Status.State, task.Status.Message.Text(); {
	case state == a2a.StateCompleted && out.artifact == "" && remark != "" && !f.asJSON:
		return printText(remark + "\n")
	case state == a2a.StateCompleted:
		return nil
	case state.Waiting():
		return fmt.Errorf("the task needs input: %s\nAnswer it with `trustmesh send --gateway %s --agent %s --task %s TEXT`",
			cmp.Or(remark, "the agent did not say what"), f.gateway, f.agent, task.ID)
	case !state.Settled():
		return fmt.Errorf("the gateway stopped answering while the task %s was %s", task.ID, state)
	default:
		return fmt.Errorf("the task %s is %s: %s", task.ID, state, cmp.Or(remark, "no reason was given"))
	}
}

func printTask(task *a2a.Task) error {
	body, err := task.Marshal(a2a.V1)
	if err != nil {
		return err
	}
	return printText(string(body) + "\n")
}

// answerPrinter prints artifacts' text, and progress beside the logs.
type answerPrinter struct {
	artifact string
	midLine  bool
}

func (p *answerPrinter) print(event a2a.Event) error {
	if update := event.Status; update != nil && !update.Status.State.Settled() && update.Status.Message.Text() != "" {
		notef("%s", update.Status.Message.Text())
	}
	if event.Artifact == nil || event.Artifact.Artifact.Text() == "" {
		return nil
	}
	artifact := event.Artifact.Artifact
	if artifact.ID != p.artifact || !event.Artifact.Append {
		if err := p.endLine(); err != nil {
			return err
		}
	}
	text := artifact.Text()
	p.artifact, p.midLine = artifact.ID, !strings.HasSuffix(text, "\n")
	return printText(text)
}

func (p *answerPrinter) endLine() error {
	if !p.midLine {
		return nil
	}
	p.midLine = false
	return printText("\n")
}

func withAdvice(err error) error {
	if status, ok := errors.AsType[*a2ahttp.StatusError](err); ok {
		switch status.Status {
		case http.StatusUnauthorized:
			return errors.New(unknownCredential)
		case http.StatusForbidden:
			return errors.New("access denied (403): this user may not use this agent")
		}
	}
	return withNetworkAdvice(err)
}
