// Package embedded runs a NATS server in process. [Start] takes the same
// configuration text as a stand-alone server, as acl.CompileNATS writes it, so
// both enforce the same rules.
package embedded

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/internal/logcap"
)

// Broker is a running server.
type Broker struct {
	server *server.Server
}

// Start runs a server and returns once it takes connections. It refuses a
// configuration that would let anyone in, or leave a login without an allow list.
func Start(ctx context.Context, config string, log *zap.Logger) (*Broker, error) {
	options, err := parse(config)
	if err != nil {
		return nil, err
	}
	s, err := server.NewServer(options)
	if err != nil {
		return nil, fmt.Errorf("embedded broker: %w", err)
	}
	fatal := make(chan error, 1)
	s.SetLogger(logger{logcap.Wrap(log).Sugar(), fatal}, false, false)
	s.Start()
	b := &Broker{s}
	for !s.ReadyForConnections(25 * time.Millisecond) {
		select {
		case err = <-fatal:
			err = fmt.Errorf("embedded broker: %w; stop what holds the port, or choose another in the broker's URL", err)
		default:
			err = ctx.Err()
		}
		if err != nil {
			b.Close()
			return nil, err
		}
	}
	return b, nil
}

func parse(config string) (*server.Options, error) {
	options := &server.Options{}
	if err := options.ProcessConfigString(config); err != nil {
		return nil, fmt.Errorf("embedded broker configuration: %w", err)
	}
	if err := checkClosed(options); err != nil {
		return nil, fmt.Errorf("embedded broker configuration: %w", err)
	}
	options.NoSigs = true
	return options, nil
}

// Addr is where the server listens.
func (b *Broker) Addr() net.Addr { return b.server.Addr() }

// Reload applies new logins and permissions to the running server. Logins that
// stay keep their connections. After an error the old rules still hold.
func (b *Broker) Reload(config string) error {
	options, err := parse(config)
	if err != nil {
		return err
	}
	if err := b.server.ReloadOptions(options); err != nil {
		return fmt.Errorf("reload the embedded broker: %w", err)
	}
	return nil
}

// Close stops the server and waits for it.
func (b *Broker) Close() {
	b.server.Shutdown()
	b.server.WaitForShutdown()
}

// logger keeps the server from exiting the process on a fatal error.
type logger struct {
	*zap.SugaredLogger
	fatal chan<- error
}

func (l logger) Noticef(format string, v ...any) { l.Debugf(format, v...) }

// Tracef discards protocol traces, which would hold tokens.
func (logger) Tracef(string, ...any) {}

func (l logger) Fatalf(format string, v ...any) {
	select {
	case l.fatal <- fmt.Errorf(format, v...):
	default:
		l.Errorf(format, v...)
	}
}
