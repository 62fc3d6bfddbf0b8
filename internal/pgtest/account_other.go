//go:build !linux

package pgtest

import "os/exec"

// account is the test's own OS user: only Linux containers run tests as root.
type account struct{}

func serverAccount() (account, error) { return account{}, nil }
func (account) run(*exec.Cmd)         {}
func (account) own(string) error      { return nil }
