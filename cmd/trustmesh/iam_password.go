package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/trustmesh/trustmesh/internal/textfile"
)

const maxPasswordInputBytes = 16 << 10

// passwordSource asks at the terminal, or reads lines of standard input. No flag
// takes a password, since other users can see a command line.
type passwordSource struct {
	fromStdin bool
	lines     []string // nil until standard input is read
}

func (p *passwordSource) register(cmd *cobra.Command, usage string) {
	cmd.Flags().BoolVar(&p.fromStdin, "password-stdin", false, usage)
}

func (p *passwordSource) read(ctx context.Context, label string) (string, error) {
	if !p.fromStdin {
		return promptForSecret(ctx, label)
	}
	if p.lines == nil {
		text, err := textfile.ReadFrom(os.Stdin, "standard input", maxPasswordInputBytes)
		if err != nil {
			return "", usageError{err}
		}
		p.lines = strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	}
	if len(p.lines) == 0 {
		return "", usagef("standard input has no line for the %s", strings.ToLower(label))
	}
	line := p.lines[0]
	p.lines = p.lines[1:]
	return line, nil
}

// readNew reads the last password that a command needs.
func (p *passwordSource) readNew(ctx context.Context) (string, error) {
	password, err := p.read(ctx, "New password")
	switch {
	case err != nil:
		return "", err
	case password == "":
		return "", usagef("the new password is empty")
	case p.fromStdin && len(p.lines) > 0:
		return "", usagef("standard input has more lines than there are passwords to read")
	case p.fromStdin:
		return password, nil
	}
	again, err := p.read(ctx, "The same again")
	if err == nil && again != password {
		err = usagef("the two passwords differ")
	}
	return password, err
}

func promptForSecret(ctx context.Context, label string) (string, error) {
	stdin := int(os.Stdin.Fd())
	state, err := term.GetState(stdin)
	if err != nil {
		return "", usagef("there is no terminal to ask for a password: use --password-stdin")
	}
	fmt.Fprintf(os.Stderr, "%s: ", label)
	defer fmt.Fprintln(os.Stderr)
	var secret []byte
	done := make(chan error, 1)
	go func() { // A read of the terminal cannot be cancelled. It ends with the process.
		var err error
		secret, err = term.ReadPassword(stdin)
		done <- err
	}()
	select {
	case err := <-done:
		return string(secret), err
	case <-ctx.Done():
		return "", errors.Join(ctx.Err(), term.Restore(stdin, state))
	}
}
