// Package mqtt connects a component to an MQTT 5 broker, such as Mosquitto or
// Solace. Start with [Dial].
//
// It publishes at QoS 1 and keeps within what the broker announces. Each
// connection is a clean session under a random client id, with no will. It
// retains nothing, and ignores what others have retained.
package mqtt

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/cenkalti/backoff/v4"
	"github.com/eclipse/paho.golang/packets"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/logcap"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// Dial logs in to an MQTT 5 broker. While the broker is unreachable it waits and
// retries until ctx ends; a refused login or certificate is an error at once.
// After Dial returns, ctx no longer matters, and the connection comes back
// from every outage until it is closed.
func Dial(ctx context.Context, cfg Config) (broker.Conn, error) {
	at, err := cfg.check()
	if err != nil {
		return nil, err
	}
	c := &conn{cfg: cfg, at: at, log: logcap.Wrap(cfg.Logger), group: routines.NewGroup(ctx), routes: map[string]*route{}}
	s, err := c.connect(ctx, unreachable)
	if err != nil {
		c.group.Stop()
		return nil, fmt.Errorf("connect to the broker at %s: %w", cfg.URL, err)
	}
	c.session.Store(s)
	c.group.Go(c.supervise)
	return c, nil
}

func (c *conn) connect(ctx context.Context, retry func(error) bool) (*session, error) {
	var last error
	delays := backoff.NewExponentialBackOff(backoff.WithInitialInterval(firstRetry),
		backoff.WithMaxInterval(longestRetry), backoff.WithMaxElapsedTime(0))
	s, err := backoff.RetryWithData(func() (*session, error) {
		s, err := c.open(ctx)
		switch {
		case err == nil:
			return s, nil
		case ctx.Err() != nil:
			return nil, backoff.Permanent(ctx.Err())
		case !retry(err):
			return nil, backoff.Permanent(err)
		case last == nil || unreachable(last) != unreachable(err):
			c.log.Warn("waiting for the broker", zap.String("url", c.cfg.URL), zap.Error(err))
		}
		last = err
		return nil, err
	}, backoff.WithContext(delays, ctx))
	if err != nil && ctx.Err() != nil && last != nil {
		return nil, fmt.Errorf("%w; is it running, and does the URL's scheme fit that port? (%w)", last, ctx.Err())
	}
	return s, err
}

var (
	errBusy    = errors.New("the broker takes no connection for now")
	errNotMQTT = errors.New("what answers there does not speak MQTT 5: check the URL's scheme and port")
)

// unreachable tells a broker that may yet come from one that said no.
func unreachable(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op != "remote error" // That is a TLS alert.
	}
	return errors.Is(err, io.EOF) || errors.Is(err, errBusy) || errors.Is(err, context.DeadlineExceeded)
}

// open makes one attempt to log in.
func (c *conn) open(ctx context.Context) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	dial := (&net.Dialer{}).DialContext
	if c.at.secure {
		config, err := c.cfg.tls(c.at.host)
		if err != nil {
			return nil, err
		}
		dial = (&tls.Dialer{Config: config}).DialContext
	}
	socket, err := dial(ctx, "tcp", c.at.address())
	if err != nil {
		return nil, err
	}
	s := &session{socket: socket, in: bufio.NewReader(patientReader{socket}), ended: make(chan struct{}), flights: map[uint16]*flight{}}
	keep := context.AfterFunc(ctx, func() { _ = socket.Close() })
	s.offer, err = c.login(s)
	if !keep() {
		err = ctx.Err()
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	s.slots = make(chan struct{}, s.inFlight)
	return s, nil
}

func (c *conn) login(s *session) (offer, error) {
	// Whoever guesses a client's id can disconnect it by taking the id.
	sent := s.write(&packets.Connect{
		ProtocolName: "MQTT", ProtocolVersion: 5, ClientID: rand.Text()[:clientIDBytes], CleanStart: true, KeepAlive: keepAlive,
		Username: c.cfg.User, UsernameFlag: c.cfg.User != "", Password: []byte(c.cfg.Password), PasswordFlag: c.cfg.Password != "",
		Properties: &packets.Properties{MaximumPacketSize: new(uint32(maxPacketBytes)), ReceiveMaximum: new(uint16(maxInFlight))},
	})
	// Even after a failed write, what there is to read may be the TLS alert that says why.
	first, err := s.in.Peek(1)
	if err = cmp.Or(err, sent); err != nil {
		return offer{}, err
	}
	if first[0] != packets.CONNACK<<4 {
		return offer{}, errNotMQTT
	}
	packet, _, err := readPacket(s.in)
	if err != nil {
		return offer{}, err
	}
	ack, _ := packet.(*packets.Connack)
	switch ack.ReasonCode {
	case packets.ConnackSuccess:
		return readOffer(ack.Properties), nil
	case packets.ConnackBadUsernameOrPassword, packets.ConnackNotAuthorized:
		return offer{}, fmt.Errorf("it refused the login %q: check its credentials, and that the broker has loaded the current ACLs%s",
			c.cfg.User, c.onSolace("the client username must be enabled"))
	case packets.ConnackServerUnavailable, packets.ConnackServerBusy, packets.ConnackQuotaExceeded, packets.ConnackConnectionRateExceeded:
		return offer{}, fmt.Errorf("%w (reason code %#x)", errBusy, ack.ReasonCode)
	case 1, packets.ConnackUnsupportedProtocolVersion: // The first is how MQTT 3 says it.
		return offer{}, errNotMQTT
	}
	return offer{}, fmt.Errorf("it refused the connection with reason code %#x: %s", ack.ReasonCode, ack.Reason())
}

// onSolace adds to an error what only that broker asks for.
func (c *conn) onSolace(advice string) string {
	if !c.at.solace {
		return ""
	}
	return "; on Solace, " + advice
}

// supervise serves each session, and replaces it when it ends.
func (c *conn) supervise(ctx context.Context) {
	for s := c.session.Load(); ; {
		err := c.serve(ctx, s)
		if ctx.Err() != nil || c.closing.Load() {
			return
		}
		c.log.Warn("lost the broker; reconnecting", zap.Error(err))
		c.blame(s, err)
		if !routines.Sleep(ctx, firstRetry) {
			return
		}
		next, err := c.connect(ctx, func(error) bool { return true })
		if err != nil {
			return
		}
		s = next
		c.group.Go(func(ctx context.Context) { c.restore(ctx, next) })
	}
}
