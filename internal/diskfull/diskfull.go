// Package diskfull finds a write that failed for lack of room, whoever reports
// it, and names the fix. It links no database driver.
package diskfull

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

const (
	advice = "the disk is full, or a quota or a file size limit is reached: free some space"

	sqliteFull = 13
	// SQLite gives these for a quota, a size limit or its shared-memory file, and
	// keeps the system's error to itself.
	sqliteWrite, sqliteTruncate, sqliteGrowShared = 778, 1546, 4874
	postgresDiskFull                              = "53100"

	windowsHandleDiskFull, windowsDiskFull syscall.Errno = 39, 112
)

type sqliteError interface {
	error
	Code() int
}

type postgresError interface {
	error
	SQLState() string
}

// Is also knows an error that was explained and then passed on as text, as over the broker.
func Is(err error) bool {
	if e, ok := errors.AsType[sqliteError](err); ok {
		return slices.Contains([]int{sqliteFull, sqliteWrite, sqliteTruncate, sqliteGrowShared}, e.Code())
	}
	if e, ok := errors.AsType[postgresError](err); ok {
		return e.SQLState() == postgresDiskFull
	}
	full := []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}
	if runtime.GOOS == "windows" {
		full = []syscall.Errno{windowsHandleDiskFull, windowsDiskFull}
	}
	// The text, since bbolt does not wrap the system's error.
	return err != nil && (explained(err) || slices.ContainsFunc(full, func(e syscall.Errno) bool {
		return errors.Is(err, e) || strings.HasSuffix(err.Error(), ": "+e.Error())
	}))
}

func explained(err error) bool { return strings.Contains(err.Error(), advice) }

// Explain adds the cause and the fix to such an error, once, and leaves any other as it is.
func Explain(err error) error {
	if !Is(err) || explained(err) {
		return err
	}
	return fmt.Errorf("%w; %s", err, advice)
}

// Mask returns the error that a client may see, which says of its cause only
// whether that is a full disk.
func Mask(public, cause error) error {
	if !Is(cause) {
		return public
	}
	return fmt.Errorf("%w, once its operator has mended this: %s", public, advice)
}
