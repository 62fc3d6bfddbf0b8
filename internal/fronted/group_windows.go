package fronted

import (
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

// ownGroup makes a command the leader of a process group.
func ownGroup(*User) *syscall.SysProcAttr {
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
