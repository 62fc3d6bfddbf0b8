package proctest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// Ports below those that the kernel hands out, so that no other socket gets one
// by chance while a child starts or restarts.
const firstPort, portCount = 20000, 12000

// FreeAddress returns a loopback host:port for a child to listen on. No other
// call, in this process or another, returns it before the test ends.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	for range 1000 {
		address := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.N(portCount)) //nolint:gosec // A port is no secret.
		// The UDP port of the same number serves as the lock.
		lock, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		tb.Cleanup(func() { _ = lock.Close() })
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	tb.Fatal("found no free port on 127.0.0.1")
	return ""
}
