package supervisor

import (
	"io"
	"strconv"
	"syscall"
)

// Variable marks a process as a supervisor, if it holds the id of the process that made the lifeline.
const Variable = "TRUSTMESH_SUPERVISOR_FOR"

// lifeline is the supervisor's end of the socket, the first descriptor after standard error.
const lifeline descriptor = 3

// maxRequestBytes is above the 6 MiB that Linux allows a program's arguments and environment at most.
const maxRequestBytes = 8 << 20

// Request says what to run. It goes over the lifeline so that the command's environment, which may hold LD_PRELOAD or
// GODEBUG, has no effect on a supervisor that may be root.
type Request struct {
	Path, Dir string
	Args, Env []string
	// User is nil for our own. Its groups are not sent: the command has none but its primary one.
	User *syscall.Credential
}

// Encode returns the request as its length, and its fields each followed by NUL. It fails as exec would.
func (r Request) Encode() ([]byte, error) {
	var uid, gid string
	if r.User != nil {
		uid = strconv.FormatUint(uint64(r.User.Uid), 10)
		gid = strconv.FormatUint(uint64(r.User.Gid), 10)
	}
	fields := []string{r.Path, r.Dir, uid, gid, strconv.Itoa(len(r.Args))}
	fields = append(fields, r.Args...)
	fields = append(fields, r.Env...)
	var text []byte
	for _, field := range fields {
		terminated, err := syscall.ByteSliceFromString(field)
		if err != nil {
			return nil, err
		}
		text = append(text, terminated...)
	}
	if len(text) > maxRequestBytes {
		return nil, syscall.E2BIG
	}
	return append(encodeNumber(len(text)), text...), nil
}

func readRequest(from io.Reader) (Request, error) {
	length, err := ReadNumber(from)
	if err != nil {
		return Request{}, err
	}
	if length < 0 || length > maxRequestBytes {
		return Request{}, syscall.E2BIG
	}
	text := make([]byte, length)
	if _, err := io.ReadFull(from, text); err != nil {
		return Request{}, err
	}
	fields := split(text, 0)
	if len(fields) < 5 {
		return Request{}, syscall.EINVAL
	}
	lists := fields[5:]
	count, err := strconv.Atoi(fields[4])
	if err != nil || count < 0 || count > len(lists) {
		return Request{}, syscall.EINVAL
	}
	r := Request{Path: fields[0], Dir: fields[1], Args: lists[:count], Env: lists[count:]}
	if fields[2] == "" {
		return r, nil
	}
	uid, uidErr := strconv.ParseUint(fields[2], 10, 32)
	gid, gidErr := strconv.ParseUint(fields[3], 10, 32)
	if uidErr != nil || gidErr != nil {
		return Request{}, syscall.EINVAL
	}
	r.User = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return r, nil
}

// ReadNumber reads one of the supervisor's two reports.
func ReadNumber(from io.Reader) (int, error) {
	var b [4]byte
	_, err := io.ReadFull(from, b[:])
	return int(int32(b[0])<<24 | int32(b[1])<<16 | int32(b[2])<<8 | int32(b[3])), err
}

func encodeNumber(n int) []byte {
	return []byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)} //nolint:gosec // Each takes its own eight bits.
}

// report ignores a failure, which means that nobody is left to hear it.
func report(number int) { _, _ = syscall.Write(int(lifeline), encodeNumber(number)) }

// split returns the fields of a text in which each is followed by end.
func split(text []byte, end byte) (fields []string) {
	start := 0
	for i, c := range text {
		if c == end {
			fields = append(fields, string(text[start:i]))
			start = i + 1
		}
	}
	return fields
}

// descriptor stands in for os.File.
type descriptor int

func (d descriptor) Read(buffer []byte) (int, error) {
	for {
		n, err := syscall.Read(int(d), buffer)
		switch {
		case err == syscall.EINTR:
		case err != nil:
			return 0, err
		case n == 0:
			return 0, io.EOF
		default:
			return n, nil
		}
	}
}
