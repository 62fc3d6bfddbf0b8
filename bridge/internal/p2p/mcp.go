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

// NewClient returns an MCP client that no server's result can crash. The SDK
// panics on some, and would start a goroutine for each input that one asks for.
func NewClient(options mcp.ClientOptions) *mcp.Client {
	options.MultiRoundTrip = &mcp.MultiRoundTripOptions{Disabled: true}
	client := mcp.NewClient(Implementation(), &options)
	client.AddSendingMiddleware(func(next mcp.MethodHandler) mcp.MethodHandler {
		return func(ctx context.Context, method string, request mcp.Request) (result mcp.Result, err error) {
			defer func() {
				if fault := recover(); fault != nil {
					result, err = nil, fmt.Errorf("the result of %s cannot be read: %v", method, fault)
				}
			}()
			result, err = next(ctx, method, request)
			if err == nil && asksForInput(result) {
				return nil, fmt.Errorf("the result of %s asks for input, which is not relayed", method)
			}
			return result, err
		}
	})
	return client
}

func asksForInput(result mcp.Result) bool {
	switch r := result.(type) {
	case *mcp.CallToolResult:
		return r.InputRequests != nil
	case *mcp.GetPromptResult:
		return r.InputRequests != nil
	case *mcp.ReadResourceResult:
		return r.InputRequests != nil
	}
	return false
}

// Session opens an MCP session with a verified provider. It ends when it is
// closed, when ctx does, or when either side's token lapses without a renewal.
func (p *Peer) Session(ctx context.Context, call Call) (*mcp.ClientSession, error) {
	c, _, err := p.reach(ctx, call, wire.ProtocolMCP)
	if err != nil {
		return nil, err
	}
	return p.session(ctx, call, c)
}

// Catalog is [Peer.Session] for a peer's catalog. mayProvide says whether that
// peer's token covers a service that it lists.
func (p *Peer) Catalog(ctx context.Context, call Call) (_ *mcp.ClientSession, mayProvide func(policy.Service) bool, _ error) {
	call.Service = policy.Catalog()
	c, err := p.open(ctx, call, wire.ProtocolMCP)
	if err != nil {
		return nil, nil, err
	}
	session, err := p.session(ctx, call, c)
	return session, func(s policy.Service) bool {
		_, err := p.verifier.CheckProvider(ctx, c.token, c.provider.Peer(), s)
		return err == nil
	}, err
}

func (p *Peer) session(ctx context.Context, call Call, c channel) (*mcp.ClientSession, error) {
	guarded, release := p.guardProvider(ctx, call, c)
	ctx, cancel := context.WithTimeout(guarded, answerTimeout)
	defer cancel()
	session, err := NewClient(mcp.ClientOptions{}).Connect(ctx, newFramed(guarded, c.Stream, release), nil)
	if err != nil {
		release()
		return nil, fmt.Errorf("%w: %s began no MCP session: %w", ErrUnavailable, c.provider.Peer(), err)
	}
	return session, nil
}

// NewTransport is the provider's end of a stream with one MCP message in each
// frame, which reads none past limit. Closing it calls release, which must end
// ctx; the end of ctx resets the stream.
func NewTransport(ctx context.Context, stream network.Stream, limit int, release func()) mcp.Transport {
	f := newFramed(ctx, stream, release)
	f.limit, f.serving = limit, true
	return f
}

func newFramed(ctx context.Context, stream network.Stream, release func()) *framed {
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	return &framed{guarded: ctx, stream: stream, release: release, limit: wire.MaxMessageBytes}
}

type framed struct {
	guarded context.Context
	stream  network.Stream
	release func()
	limit   int
	serving bool
	// notices counts a caller's notifications less its calls, since the SDK queues
	// them without bound. Only the reader uses it.
	notices int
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
	frame, err := wire.ReadFrame(f.stream, f.limit)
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
	if request, ok := message.(*jsonrpc.Request); ok && request.IsCall() {
		if f.notices = max(f.notices-1, 0); f.open.Add(1) > maxOpenCalls {
			return nil, fmt.Errorf("more than %d calls are open on one stream", maxOpenCalls)
		}
	} else if ok && f.serving {
		if f.notices++; f.notices > maxNotices {
			return nil, fmt.Errorf("the caller sent over %d more notifications than calls", maxNotices)
		}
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
