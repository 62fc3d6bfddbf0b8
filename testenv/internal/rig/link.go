package rig

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/internal/routines"
)

// Link is a TCP relay that can be cut as a cable is: nothing crosses it, not
// even a close, and what was sent meanwhile arrives once it is mended.
type Link struct {
	address, target string
	cuts            atomic.Int32
	mended          routines.Broadcast
	held            atomic.Int64
	refusing        atomic.Bool
	dropped         routines.Listeners[struct{}]
}

func newLink(tb testing.TB, target string) *Link {
	tb.Helper()
	l := &Link{address: proctest.FreeAddress(tb), target: target}
	listener, err := net.Listen("tcp", l.address)
	if err != nil {
		tb.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var relays sync.WaitGroup
	relays.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			relays.Go(func() { l.relay(ctx, near) })
		}
	})
	tb.Cleanup(func() {
		cancel()
		_ = listener.Close() // The test is over.
		relays.Wait()
	})
	return l
}

// Cut stops all traffic until as many calls of [Link.Mend] have come.
func (l *Link) Cut() { l.cuts.Add(1) }

// Mend undoes one [Link.Cut].
func (l *Link) Mend() {
	l.cuts.Add(-1)
	l.mended.Wake()
}

// Refuse ends every connection, and each new one until [Link.Accept].
func (l *Link) Refuse() {
	l.refusing.Store(true)
	l.dropped.Call(struct{}{})
}

// Accept undoes [Link.Refuse].
func (l *Link) Accept() { l.refusing.Store(false) }

// Held counts the times that a cut has held something up.
func (l *Link) Held() int64 { return l.held.Load() }

func (l *Link) pass(ctx context.Context) {
	if l.cuts.Load() > 0 {
		l.held.Add(1)
		l.mended.Until(ctx, func() bool { return l.cuts.Load() == 0 })
	}
}

func (l *Link) relay(ctx context.Context, near net.Conn) {
	defer func() { _ = near.Close() }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer l.dropped.Add(func(struct{}) { cancel() })()
	if l.pass(ctx); l.refusing.Load() {
		return
	}
	far, err := new(net.Dialer).DialContext(ctx, "tcp", l.target)
	if err != nil {
		return
	}
	hangUp := func() { _, _ = near.Close(), far.Close() }
	defer context.AfterFunc(ctx, hangUp)()
	var directions sync.WaitGroup
	for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		directions.Go(func() {
			defer hangUp()
			l.carry(ctx, ends[0], ends[1])
		})
	}
	directions.Wait()
}

func (l *Link) carry(ctx context.Context, from, to net.Conn) {
	buffer := make([]byte, 32<<10)
	for {
		n, readErr := from.Read(buffer)
		l.pass(ctx)
		if _, err := to.Write(buffer[:n]); err != nil || readErr != nil {
			return
		}
	}
}
