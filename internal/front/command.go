package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/a2a"
	"github.com/trustmesh/trustmesh/agent"
	"github.com/trustmesh/trustmesh/internal/fronted"
	"github.com/trustmesh/trustmesh/internal/printable"
)

// Command is a program that is run once for each task, without a shell.
type Command struct {
	// Args are the program and its arguments.
	Args []string
	// Dir is the working folder, where a relative path to the program starts.
	Dir string
	// Env adds to the few variables that the command inherits.
	Env map[string]string
	// RunAs is the name or number of the OS user to run as.
	RunAs string
	// MaxOutputBytes caps standard output. The default is 8 MiB.
	MaxOutputBytes int
}

// runner is the backend for a [Command].
type runner struct {
	Command
	program string
	account account
	env     []string
}

// account is an OS user. The zero value is our own.
type account struct {
	user *fronted.User
	env  []string
}

func newRunner(c Command, log *zap.Logger) (*runner, error) {
	c.MaxOutputBytes = cmp.Or(c.MaxOutputBytes, defaultMaxOutputBytes)
	r := &runner{Command: c, program: c.Args[0]}
	if filepath.Base(r.program) != r.program && !filepath.IsAbs(r.program) {
		r.program = filepath.Join(c.Dir, r.program)
	}
	if _, err := exec.LookPath(r.program); err != nil {
		log.Warn("the agent's command cannot be run, so its tasks will fail", zap.Error(err))
	}
	r.env = fronted.Environ()
	var err error
	if c.RunAs == "" {
		log.Warn("the agent's command runs as this process's user, so it can read the state folder and every key in it: set run_as")
	} else if r.account, err = findAccount(c.RunAs); err != nil {
		return nil, fmt.Errorf("run_as: %w", err)
	}
	r.env = append(r.env, r.account.env...) // Of two entries with one name, the later counts.
	for _, name := range slices.Sorted(maps.Keys(c.Env)) {
		r.env = append(r.env, name+"="+c.Env[name])
	}
	return r, nil
}

func (*runner) release(context.Context, *session) {}

func (r *runner) turn(ctx context.Context, s *session, task *agent.Task) error {
	if i := slices.IndexFunc(task.Message().Parts, func(p a2a.Part) bool { return p.Kind != a2a.TextPart }); i >= 0 {
		return task.EndTurn(a2a.Status{State: a2a.StateRejected, Message: remark(fmt.Sprintf(
			"this agent takes only text, and part %d of the message is a file or data: send it as text", i+1))})
	}
	var stderr tail
	err := r.run(ctx, s, task, &stderr)
	if err == nil {
		return nil
	}
	text := "the command failed: " + err.Error()
	if said := stderr.String(); said != "" {
		text += ": " + said
	}
	return errors.New(redact(text, s.token))
}

func (r *runner) run(ctx context.Context, s *session, task *agent.Task, stderr *tail) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	// The pipe is ours, so that no output is lost however soon the command exits.
	output, stdout, err := os.Pipe()
	if err != nil {
		return err
	}
	defer func() { _ = output.Close() }()
	env := slices.Clone(r.env)
	for _, f := range s.facts {
		env = append(env, f.variable()+"="+f.value)
	}
	process, err := fronted.Start(ctx, fronted.Command{
		Program: r.program, Args: r.Args[1:], Dir: r.Dir, Env: env, User: r.account.user,
		Stdin: strings.NewReader(task.Text()), Stdout: stdout, Stderr: stderr, PipeGrace: pipeGrace,
	})
	_ = stdout.Close() // The command has its own.
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	exited := make(chan error, 1)
	go func() { exited <- process.Wait() }()
	// A process that could not be ended could keep the pipe open for ever.
	defer context.AfterFunc(ctx, func() { _ = output.Close() })()
	if err := r.relay(output, task); err != nil {
		stop(err)
	}
	err = <-exited
	return cmp.Or(context.Cause(ctx), err)
}

// relay streams output to the caller, and never splits a character.
func (r *runner) relay(output io.Reader, task *agent.Task) error {
	buffer := make([]byte, outputChunkBytes)
	for held, total := 0, 0; ; {
		n, err := output.Read(buffer[held:])
		switch total += n; {
		case total > r.MaxOutputBytes:
			return fmt.Errorf("it wrote more than the limit of %d bytes: have it write less, or raise the agent's max_output_bytes", r.MaxOutputBytes)
		case errors.Is(err, io.EOF) && total == 0:
			return nil
		case errors.Is(err, io.EOF):
			return task.Reply(string(buffer[:held+n]))
		case err != nil:
			return err
		}
		whole := wholeRunes(buffer[:held+n])
		if whole > 0 {
			if err := task.Stream(string(buffer[:whole])); err != nil {
				return err
			}
		}
		held = copy(buffer, buffer[whole:held+n])
	}
}

// wholeRunes returns the length of text without a last character that is unfinished.
func wholeRunes(text []byte) int {
	for i := len(text) - 1; i >= max(len(text)-utf8.UTFMax, 0); i-- {
		if utf8.RuneStart(text[i]) && !utf8.FullRune(text[i:]) {
			return i
		}
	}
	return len(text)
}

// tail keeps the end of what is written to it.
type tail struct {
	end []byte
	cut bool
}

func (t *tail) Write(p []byte) (int, error) {
	if t.end = append(t.end, p...); len(t.end) > stderrTailBytes {
		t.end, t.cut = slices.Delete(t.end, 0, len(t.end)-stderrTailBytes), true
	}
	return len(p), nil
}

func (t *tail) String() string {
	text := printable.Text(strings.ReplaceAll(strings.TrimSpace(strings.ToValidUTF8(string(t.end), "")), "\r\n", "\n"))
	if t.cut {
		return "…" + text
	}
	return text
}
