package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
)

// patience only ends a test that has hung. It measures nothing.
const patience = 90 * time.Second

var errPortTaken = errors.New("PostgreSQL ended before it took a connection")

// server is a PostgreSQL process with a data folder of its own.
type server struct {
	dir, bin string
	account  account
	address  string
	password string

	process *os.Process
	exited  chan struct{}
}

// programs returns the folder that holds initdb and postgres.
func programs() (string, error) {
	if path, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(path), nil
	}
	if paths, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(paths) > 0 { // The pattern is well formed.
		return filepath.Dir(paths[len(paths)-1]), nil
	}
	return "", errors.New("initdb is neither on the PATH nor in /usr/lib/postgresql: run `make deps`")
}

// startServer takes any free port if the address is empty.
func startServer(address string) (_ *server, err error) {
	s := &server{address: address, password: rand.Text()}
	if s.bin, err = programs(); err != nil {
		return nil, err
	}
	if s.account, err = serverAccount(); err != nil {
		return nil, err
	}
	if s.dir, err = os.MkdirTemp("", "pgtest"); err != nil {
		return nil, err
	}
	if err = s.initialise(); err == nil && address != "" {
		err = s.listen()
	} else if err == nil {
		// Another program may take the port between choosing it and listening.
		for range 5 {
			if err = s.listenAnywhere(); !errors.Is(err, errPortTaken) {
				break
			}
		}
	}
	if err != nil {
		return nil, errors.Join(err, s.stop())
	}
	return s, nil
}

func (s *server) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, name), append([]string{"-D", "data"}, args...)...) //nolint:gosec // The names are constants.
	cmd.Dir = s.dir
	s.account.run(cmd)
	return cmd
}

// initialise sets a password, since a superuser's login can run commands and
// anyone on the machine can reach the port.
func (s *server) initialise() error {
	file := filepath.Join(s.dir, "password")
	if err := errors.Join(os.WriteFile(file, []byte(s.password), 0o600), s.account.own(file), s.account.own(s.dir)); err != nil {
		return err
	}
	output, err := s.command("initdb", "--username=postgres", "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync").CombinedOutput()
	if err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	return nil
}

func (s *server) listenAnywhere() error {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	s.address = free.Addr().String()
	if err := free.Close(); err != nil {
		return err
	}
	return s.listen()
}

func (s *server) listen() error {
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	_, port, _ := net.SplitHostPort(s.address) // It came from a listener.
	cmd := s.command("postgres", "-h", "127.0.0.1", "-p", port, "-k", "", "-c", "fsync=off", "-c", "full_page_writes=off",
		"-c", "max_connections=400", "-c", "shared_buffers=32MB", "-c", "dynamic_shared_memory_type=mmap")
	cmd.Stderr = log
	if err := errors.Join(cmd.Start(), log.Close()); err != nil {
		return err
	}
	s.process, s.exited = cmd.Process, make(chan struct{})
	go func(exited chan struct{}) {
		defer close(exited)
		_ = cmd.Wait() // Its log says why.
	}(s.exited)

	for giveUp := time.After(patience); ; {
		err := s.exec("SELECT 1")
		if err == nil {
			return nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-giveUp:
			return err
		case <-s.exited:
			text, _ := os.ReadFile(log.Name()) // Without it the error only says less.
			return fmt.Errorf("%w:\n%s", errPortTaken, text)
		}
	}
}

func (s *server) url(database string) string {
	return (&url.URL{Scheme: "postgres", User: url.UserPassword("postgres", s.password), Host: s.address, Path: database, RawQuery: "sslmode=disable"}).String()
}

// exec runs a statement outside every test's database.
func (s *server) exec(statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.url("postgres"))
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, statement)
	return errors.Join(err, conn.Close(ctx))
}

// crash ends every process of the server without a checkpoint.
func (s *server) crash() error {
	if s.process == nil {
		return nil
	}
	if err := s.process.Signal(syscall.SIGQUIT); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	<-s.exited
	return nil
}

func (s *server) stop() error {
	if err := s.crash(); err != nil {
		return err
	}
	return os.RemoveAll(s.dir)
}
