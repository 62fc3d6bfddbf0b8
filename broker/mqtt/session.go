package mqtt

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// session is one network connection. It uses Paho's packets and not its client,
// which reports a PUBACK only to a caller that waits for it: a stream would go
// at one message a round trip, and stall on a broker that denies by silence.
type session struct {
	offer
	socket  net.Conn
	in      *bufio.Reader
	writing sync.Mutex
	slots   chan struct{} // one is taken for each unacknowledged publish
	pinged  atomic.Bool   // a ping is unanswered

	ending sync.Once
	ended  chan struct{}
	cause  error // set before ended is closed

	mu      sync.Mutex
	count   uint64
	flights map[uint16]*flight
	landed  routines.Broadcast
}

// flight is a packet that awaits its acknowledgement.
type flight struct {
	order  uint64
	topic  broker.Topic // of a publish
	pongs  int          // how many pings the broker has answered meanwhile
	answer chan byte    // gets the reason code
}

func (s *session) end(cause error) {
	s.ending.Do(func() {
		s.cause = cause
		close(s.ended)
		s.landed.Wake()
	})
	_ = s.socket.Close()
}

func (s *session) live() bool {
	select {
	case <-s.ended:
		return false
	default:
		return true
	}
}

func (s *session) write(packet io.WriterTo) error {
	var whole bytes.Buffer
	if _, err := packet.WriteTo(&whole); err != nil {
		return err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.socket.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	_, err := s.socket.Write(whole.Bytes())
	return err
}

// send ends the session if it fails, since part of the packet may have gone out.
func (s *session) send(packet io.WriterTo) error {
	if err := s.write(packet); err != nil {
		s.end(err)
		return broker.ErrDisconnected
	}
	return nil
}

// depart gives a flight a packet id. Zero means that the broker has left every
// id unanswered, and the session is over.
func (s *session) depart(f *flight) uint16 {
	s.mu.Lock()
	defer s.mu.Unlock()
	for range 1 << 16 {
		s.count++
		if id := uint16(s.count & 0xffff); id != 0 && s.flights[id] == nil {
			f.order, s.flights[id] = s.count, f
			return id
		}
	}
	s.end(fmt.Errorf("the broker has left %d packets unanswered", len(s.flights)))
	return 0
}

// land ends a flight, and returns its topic if it was a publish.
func (s *session) land(id uint16, reason byte) broker.Topic {
	s.mu.Lock()
	f := s.flights[id]
	delete(s.flights, id)
	s.mu.Unlock()
	if f == nil {
		return broker.Topic{}
	}
	if f.answer != nil {
		f.answer <- reason
	}
	if !f.topic.IsZero() {
		<-s.slots
		s.landed.Wake()
	}
	return f.topic
}

// ignored notes the answer to a ping, and returns the publishes that the broker
// has passed over: it has answered a ping that was sent well after them.
func (s *session) ignored() (ids []uint16) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, f := range s.flights {
		if f.pongs++; f.pongs > 2 && !f.topic.IsZero() {
			ids = append(ids, id)
		}
	}
	s.pinged.Store(false)
	return ids
}

// oldest returns the topic of the first publish that is unacknowledged, if any is.
func (s *session) oldest() broker.Topic {
	s.mu.Lock()
	defer s.mu.Unlock()
	var first flight
	for _, f := range s.flights {
		if !f.topic.IsZero() && (first.topic.IsZero() || f.order < first.order) {
			first = *f
		}
	}
	return first.topic
}

// ping runs until the session ends, and ends it with ctx.
func (s *session) ping(ctx context.Context) {
	tick := time.NewTicker(s.pingEvery)
	defer tick.Stop()
	for {
		select {
		case <-s.ended:
			return
		case <-tick.C:
			if !s.pinged.Swap(true) && s.send(&packets.Pingreq{}) != nil {
				return
			}
		case <-ctx.Done():
			s.end(ctx.Err())
		}
	}
}

// dismissal is the reason code of a broker's DISCONNECT.
type dismissal byte

func (d dismissal) Error() string {
	return fmt.Sprintf("the broker ended the connection with reason code %#x: %s", byte(d), (&packets.Disconnect{ReasonCode: byte(d)}).Reason())
}
