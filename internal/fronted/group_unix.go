//go:build unix && !linux

package fronted

import (
	"errors"
	"os"
	"syscall"
)

// ownGroup makes a command the leader of a process group.
func ownGroup(user *User) *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{Setpgid: true}
	if user != nil {
		// With no groups listed, the command loses all of ours.
		attributes.Credential = &syscall.Credential{Uid: user.UID, Gid: user.GID}
	}
	return attributes
}

// killGroup ends a process and those of its descendants that stayed in its group.
func killGroup(leader *os.Process) error {
	if err := syscall.Kill(-leader.Pid, syscall.SIGKILL); !errors.Is(err, syscall.ESRCH) {
		return err
	}
	return os.ErrProcessDone
}
