package fronted

import (
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

// OwnGroup makes a command the leader of a process group.
func OwnGroup() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}

// KillGroup ends a process and its descendants. Once it has been waited for
// they cannot be found, and its id may be another's.
func KillGroup(leader *os.Process) error {
	return leader.WithHandle(func(uintptr) {
		if exec.Command("taskkill", "/T", "/F", "/PID", strconv.Itoa(leader.Pid)).Run() != nil { //nolint:gosec // A number.
			_ = leader.Kill()
		}
	})
}
