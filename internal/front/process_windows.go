package front

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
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

// killGroup ends a process and its descendants. Once it has been waited for
// they cannot be found, and its id may be another's.
func killGroup(leader *os.Process) error {
	return leader.WithHandle(func(uintptr) {
		if exec.Command("taskkill", "/T", "/F", "/PID", strconv.Itoa(leader.Pid)).Run() != nil { //nolint:gosec // A number.
			_ = leader.Kill()
		}
	})
}
