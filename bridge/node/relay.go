package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/modelcontextprotocol/go-sdk/jsonrpc"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/internal/wire"
)

// backendProtocol is the last version of MCP in which the SDK caches no results.
// A cache in a shared session would hand one user's resource to another.
const backendProtocol = "2025-11-25"

// mcpService returns the server for one caller, good until ctx ends. Call done afterwards.
type mcpService func(ctx context.Context, who caller) (_ *mcp.Server, done func(), _ error)

// serveHTTP is stateless, so that no session id can pass from one user to another.
func (open mcpService) serveHTTP(w http.ResponseWriter, r *http.Request, who caller, _ string) {
	server, done, err := open(r.Context(), who)
	if err != nil {
		p2p.WriteError(w, err)
		return
	}
	defer done()
	statelessHandler(server).ServeHTTP(w, r)
}

func statelessHandler(server *mcp.Server) http.Handler {
	return mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return server },
		&mcp.StreamableHTTPOptions{Stateless: true, MaxRequestBodyBytes: wire.MaxMessageBytes, PropagateRequestCancellation: true})
}

// backend is a session with an MCP server, which several callers may share.
type backend struct {
	*mcp.ClientSession
	// progress holds a channel for each token of ours. Callers' own tokens could collide.
	progress sync.Map
	// abandoned counts the calls that ended with their context.
	abandoned atomic.Int32
}

func connect(ctx context.Context, transport mcp.Transport) (b *backend, err error) {
	ctx, cancel := context.WithTimeout(ctx, backendStartTimeout)
	defer cancel()
	b = new(backend)
	client := p2p.NewClient(mcp.ClientOptions{Capabilities: new(mcp.ClientCapabilities), ProgressNotificationHandler: b.passProgress})
	b.ClientSession, err = client.Connect(ctx, transport, &mcp.ClientSessionOptions{ProtocolVersion: backendProtocol})
	return b, err
}

// passProgress drops a report rather than let one slow caller hold up the rest.
func (b *backend) passProgress(_ context.Context, r *mcp.ProgressNotificationClientRequest) {
	if r.Params == nil {
		return
	}
	token, _ := r.Params.ProgressToken.(string)
	if reports, ok := b.progress.Load(token); ok {
		select {
		case reports.(chan *mcp.ProgressNotificationParams) <- r.Params:
		default:
		}
	}
}

// relayTo decodes each request and writes it anew, so the backend reads only what
// the node has read, and a caller cannot write a _meta of its own past it.
func relayTo(open func(context.Context, caller) (*backend, func(), error), log *zap.Logger) mcpService {
	return func(admitted context.Context, who caller) (*mcp.Server, func(), error) {
		b, done, err := open(admitted, who)
		if err != nil {
			return nil, nil, backendDown(log, err)
		}
		hello := b.InitializeResult()
		server := mcp.NewServer(cmp.Or(hello.ServerInfo, p2p.Implementation()), &mcp.ServerOptions{Instructions: hello.Instructions, Capabilities: relayed(hello.Capabilities)})
		server.AddReceivingMiddleware(func(next mcp.MethodHandler) mcp.MethodHandler {
			return func(ctx context.Context, method string, request mcp.Request) (mcp.Result, error) {
				ctx, cancel := context.WithCancel(ctx)
				defer cancel()
				defer context.AfterFunc(admitted, cancel)()
				if admitted.Err() != nil { // It was queued when the token lapsed.
					return nil, context.Cause(admitted)
				}
				result, err := b.forward(ctx, who, request)
				if errors.Is(err, errNotRelayed) {
					return next(ctx, method, request)
				}
				// The backend's own error is wrapped once, and one of the transport more deeply.
				switch own, isOwn := errors.Unwrap(err).(*jsonrpc.Error); { //nolint:errorlint // See above.
				case err == nil:
					return result, nil
				case isOwn:
					return nil, own
				case ctx.Err() != nil:
					b.abandoned.Add(1)
					return nil, ctx.Err()
				}
				return nil, backendDown(log, err)
			}
		})
		return server, done, nil
	}
}

// relayed leaves out subscriptions, logging and notices of changed lists.
func relayed(all *mcp.ServerCapabilities) *mcp.ServerCapabilities {
	all = cmp.Or(all, new(mcp.ServerCapabilities))
	kept := &mcp.ServerCapabilities{Completions: all.Completions}
	if all.Tools != nil {
		kept.Tools = new(mcp.ToolCapabilities)
	}
	if all.Prompts != nil {
		kept.Prompts = new(mcp.PromptCapabilities)
	}
	if all.Resources != nil {
		kept.Resources = new(mcp.ResourceCapabilities)
	}
	return kept
}

var errNotRelayed = errors.New("the node answers this itself")

func (b *backend) forward(ctx context.Context, who caller, request mcp.Request) (mcp.Result, error) {
	switch r := request.(type) {
	case *mcp.CallToolRequest:
		return b.callTool(ctx, who, r)
	case *mcp.ListToolsRequest:
		return pass(ctx, who, r.Params, b.ListTools, func(r *mcp.ListToolsResult) { r.Cacheable = uncached })
	case *mcp.ListPromptsRequest:
		return pass(ctx, who, r.Params, b.ListPrompts, func(r *mcp.ListPromptsResult) { r.Cacheable = uncached })
	case *mcp.ListResourcesRequest:
		return pass(ctx, who, r.Params, b.ListResources, func(r *mcp.ListResourcesResult) { r.Cacheable = uncached })
	case *mcp.ListResourceTemplatesRequest:
		return pass(ctx, who, r.Params, b.ListResourceTemplates, func(r *mcp.ListResourceTemplatesResult) { r.Cacheable = uncached })
	case *mcp.ReadResourceRequest:
		return pass(ctx, who, r.Params, b.ReadResource, func(r *mcp.ReadResourceResult) { r.Cacheable = uncached })
	case *mcp.GetPromptRequest:
		return pass(ctx, who, r.Params, b.GetPrompt, nil)
	case *mcp.CompleteRequest:
		return pass(ctx, who, r.Params, b.Complete, nil)
	}
	return nil, errNotRelayed
}

// uncached is for results that depend on the user.
var uncached = mcp.Cacheable{CacheScope: "private"}

type params[T any] interface {
	*T
	mcp.Params
}

func pass[T any, P params[T], R mcp.Result](ctx context.Context, who caller, p P, send func(context.Context, P) (R, error), mend func(R)) (mcp.Result, error) {
	if p == nil {
		p = new(T)
	}
	p.SetMeta(who.meta(p.GetMeta()))
	result, err := send(ctx, p)
	if err == nil && mend != nil {
		mend(result)
	}
	return result, err
}

func (b *backend) callTool(ctx context.Context, who caller, r *mcp.CallToolRequest) (mcp.Result, error) {
	call := &mcp.CallToolParams{Meta: who.meta(r.Params.Meta), Name: r.Params.Name}
	if len(r.Params.Arguments) > 0 {
		call.Arguments = r.Params.Arguments
	}
	if theirs := r.Params.GetProgressToken(); theirs != nil {
		ours, reports := rand.Text(), make(chan *mcp.ProgressNotificationParams, maxQueuedProgress)
		call.Meta[metaProgress] = ours
		b.progress.Store(ours, reports)
		defer b.progress.Delete(ours)
		ctx, stop := context.WithCancel(ctx)
		var passing sync.WaitGroup
		defer passing.Wait()
		defer stop()
		passing.Go(func() {
			for {
				select {
				case report := <-reports:
					report.ProgressToken = theirs
					_ = r.Session.NotifyProgress(ctx, report) // The call's own result shows a dead stream.
				case <-ctx.Done():
					return
				}
			}
		})
	}
	return b.CallTool(ctx, call)
}
