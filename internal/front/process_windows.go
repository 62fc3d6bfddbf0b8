package front

import (
	"errors"
	"syscall"
)

// account is an OS user. Here it is always our own.
type account struct{ env []string }

func findAccount(string) (account, error) {
	return account{}, errors.New("it does not work on Windows: run this agent alone with `trustmesh run`, as that user")
}

func (account) inOwnGroup() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}
