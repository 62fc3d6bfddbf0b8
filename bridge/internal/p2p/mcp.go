package p2p

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/internal/wire"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// Implementation is how the bridge introduces itself in MCP.
func Implementation() *mcp.Implementation {
	return &mcp.Implementation{Name: "trustmesh", Version: "1"}
}

// Session opens an MCP session with a verified provider. It ends when it is
// closed, when ctx does, or when either side's token lapses.
func (p *Peer) Session(ctx context.Context, call Call) (*mcp.ClientSession, error) {
	c, _, err := p.reach(ctx, call, wire.ProtocolMCP)
	if err != nil {
		return nil, err
	}
	return p.session(ctx, c)
}

// Catalog is [Peer.Session] for a peer's catalog. mayProvide says whether that
// peer's token covers a service that it lists.
func (p *Peer) Catalog(ctx context.Context, call Call) (_ *mcp.ClientSession, mayProvide func(policy.Service) bool, _ error) {
	call.Service = policy.Catalog()
	c, err := p.open(ctx, call, wire.ProtocolMCP)
	if err != nil {
		return nil, nil, err
	}
	session, err := p.session(ctx, c)
	return session, func(s policy.Service) bool {
		_, err := p.verifier.CheckProvider(ctx, c.token, c.provider.Peer(), s)
		return err == nil
	}, err
}

func (p *Peer) session(ctx context.Context, c channel) (*mcp.ClientSession, error) {
	guarded, release := p.Guard(ctx, c.provider)
	ctx, cancel := context.WithTimeout(guarded, answerTimeout)
	defer cancel()
	session, err := mcp.NewClient(Implementation(), nil).Connect(ctx, NewTransport(guarded, c.Stream, release), nil)
	if err != nil {
		release()
		return nil, fmt.Errorf("%w: %s began no MCP session: %w", ErrUnavailable, c.provider.Peer(), err)
	}
	return session, nil
}

// NewTransport carries one MCP message in each frame of a stream. Closing it
// calls release, which must end ctx; the end of ctx resets the stream.
func NewTransport(ctx context.Context, stream network.Stream, release func()) mcp.Transport {
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return &framed{guarded: ctx, stream: stream, release: release}
}

type framed struct {
	guarded context.Context
	stream  network.Stream
	release func()
	writing sync.Mutex
	// open counts unanswered calls, for each of which the SDK holds a goroutine.
	open atomic.Int32
}

func (f *framed) Connect(context.Context) (mcp.Connection, error) { return f, nil }

func (f *framed) SessionID() string { return "" }

func (f *framed) Close() error {
	f.release()
	return nil
}

// Read releases at once on an error, so that no work goes on for a caller who has left.
func (f *framed) Read(context.Context) (jsonrpc.Message, error) {
	message, err := f.read()
	if err != nil {
		f.release()
	}
	return message, err
}

func (f *framed) read() (jsonrpc.Message, error) {
	frame, err := wire.ReadFrame(f.stream, wire.MaxMessageBytes)
	switch {
	case f.guarded.Err() != nil:
		return nil, context.Cause(f.guarded)
	case errors.Is(err, network.ErrReset):
		return nil, fmt.Errorf("the other peer ended the session, as it does when a token expires or is revoked: %w", err)
	case err != nil:
		return nil, err
	case strictjson.TooDeep(frame):
		return nil, strictjson.ErrTooDeep
	}
	message, err := jsonrpc.DecodeMessage(frame)
	if request, ok := message.(*jsonrpc.Request); ok && request.IsCall() && f.open.Add(1) > maxOpenCalls {
		return nil, fmt.Errorf("more than %d calls are open on one stream", maxOpenCalls)
	}
	return message, err
}

func (f *framed) Write(_ context.Context, message jsonrpc.Message) error {
	frame, err := jsonrpc.EncodeMessage(message)
	if err != nil {
		return err
	}
	if len(frame) > wire.MaxMessageBytes {
		return fmt.Errorf("%w: the MCP message has %d bytes, and the limit is %d", wire.ErrTooLarge, len(frame), wire.MaxMessageBytes)
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	if _, ok := message.(*jsonrpc.Response); ok {
		f.open.Add(-1)
	}
	return Send(f.stream, frame)
}
