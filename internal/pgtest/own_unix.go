//go:build unix

package pgtest

import (
	"context"
	"errors"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Server is a PostgreSQL that one test has to itself, and so may crash or pause.
// It needs no [Main].
type Server struct {
	tb     testing.TB
	server *server
	paused []int
}

// Start runs a server at a loopback host:port until the test ends.
func Start(tb testing.TB, address string) *Server {
	tb.Helper()
	started, err := startServer(address)
	if err != nil {
		tb.Fatalf("start PostgreSQL: %v", err)
	}
	s := &Server{tb: tb, server: started}
	tb.Cleanup(func() {
		s.Resume()
		s.must("stop", started.stop())
	})
	return s
}

func (s *Server) must(action string, err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatalf("%s PostgreSQL: %v", action, err)
	}
}

// Create returns the URL of a new, empty database. It holds a password.
func (s *Server) Create(name string) string {
	s.tb.Helper()
	s.must("create a database in", s.server.exec("CREATE DATABASE "+pgx.Identifier{name}.Sanitize()))
	return s.server.url(name)
}

// Kill ends the server at once, so that its next start recovers from the log.
func (s *Server) Kill() {
	s.tb.Helper()
	s.must("kill", s.server.crash())
}

// Restart follows [Server.Kill], and returns once the server takes connections.
func (s *Server) Restart() {
	s.tb.Helper()
	s.must("restart", s.server.listen())
}

// Pause freezes the server and the process that it has for each connection.
func (s *Server) Pause() {
	s.tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.server.url("postgres"))
	s.must("pause", err)
	defer func() { _ = conn.Close(ctx) }() // It has only read.
	// A frozen parent reaps no child, so none of these ids can pass to another program.
	s.freeze(s.server.process.Pid)
	rows, _ := conn.Query(ctx, "SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()") // The rows carry the error.
	children, err := pgx.CollectRows(rows, pgx.RowTo[int])
	s.must("pause", err)
	for _, pid := range children {
		s.freeze(pid)
	}
}

func (s *Server) freeze(pid int) {
	s.tb.Helper()
	if err := syscall.Kill(pid, syscall.SIGSTOP); !errors.Is(err, syscall.ESRCH) {
		s.must("pause", err)
		s.paused = append(s.paused, pid)
	}
}

// Resume undoes [Server.Pause], for the parent last.
func (s *Server) Resume() {
	s.tb.Helper()
	for ; len(s.paused) > 0; s.paused = s.paused[:len(s.paused)-1] {
		s.must("resume", syscall.Kill(s.paused[len(s.paused)-1], syscall.SIGCONT))
	}
}
