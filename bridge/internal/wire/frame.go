// Package wire is what hubs and nodes send each other: frames, protobuf
// messages and the signed snapshot. docs/bridge.md lists them.
package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// Protocols, the topic of events and the header of a token.
const (
	ProtocolAuth     = "/sam/auth/1.0.0"
	ProtocolMCP      = "/sam/mcp/1.0.0"
	ProtocolHTTP     = "/libp2p-http"
	ProtocolSnapshot = "/trustmesh/snapshot/1.0.0"
	ProtocolRenew    = "/trustmesh/renew/1.0.0"
	DHTPrefix        = "/sam"
	EventsTopic      = "/sam/mesh/events/v1"
	HeaderBiscuit    = "X-Sam-Biscuit"
	ContentType      = "application/x-protobuf"
)

// The largest frames. Only the first can come from a stranger.
const (
	MaxAuthBytes     = 64 << 10
	MaxCatalogBytes  = 64 << 10 // Of a message to the catalog, which needs no grant.
	MaxMessageBytes  = 16 << 20
	MaxSnapshotBytes = 64 << 20
)

// ErrTooLarge reports a frame past its limit.
var ErrTooLarge = errors.New("the frame is too large")

// ReadFrame reads one varint-prefixed frame and not a byte more. Memory grows
// with what arrives, not with what the prefix promises. It returns io.EOF only
// between frames.
func ReadFrame(r io.Reader, limit int) ([]byte, error) {
	size, err := binary.ReadUvarint(oneByOne{r})
	if err != nil {
		return nil, err
	}
	if size > uint64(limit) { //nolint:gosec // Limits are positive constants.
		return nil, fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrTooLarge, size, limit)
	}
	var frame bytes.Buffer
	if _, err := io.CopyN(&frame, r, int64(size)); errors.Is(err, io.EOF) { //nolint:gosec // It is within the limit.
		return nil, io.ErrUnexpectedEOF
	} else if err != nil {
		return nil, err
	}
	return frame.Bytes(), nil
}

// WriteFrame writes one frame in one call.
func WriteFrame(w io.Writer, frame []byte) error {
	_, err := w.Write(append(binary.AppendUvarint(nil, uint64(len(frame))), frame...))
	return err
}

type oneByOne struct{ io.Reader }

func (r oneByOne) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}
