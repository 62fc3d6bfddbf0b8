package node

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"

	"go.uber.org/zap"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
	"github.com/trustmesh/trustmesh/bridge/policy"
	"github.com/trustmesh/trustmesh/internal/a2ahttp"
	"github.com/trustmesh/trustmesh/internal/statefile"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// anyPeer stands for a peer id in a proxy URL, and leaves the choice to the DHT.
const anyPeer = "any"

// serveLocal lets programs on this machine use the mesh as the node's user.
func (n *Node) serveLocal() (err error) {
	if n.config.BindAddress == "" {
		return nil
	}
	token := n.config.APIToken
	if token == "" {
		if token, err = statefile.EnsureSecret(n.folder.path(apiTokenFile), "tmnode_"); err != nil {
			return err
		}
	}
	listener, err := new(net.ListenConfig).Listen(n.group.Context(), "tcp", n.config.BindAddress)
	if err != nil {
		return err
	}
	n.url = "http://" + listener.Addr().String()
	guarded, open := http.NewServeMux(), http.NewServeMux()
	guarded.Handle("/mcp", statelessHandler(n.newLocalTools()))
	guarded.HandleFunc("GET /sam/service/discover", n.serveDiscover)
	guarded.HandleFunc("/sam/", n.serveProxy)
	open.HandleFunc("GET /healthz", n.serveHealth)
	open.HandleFunc("GET /readyz", n.metrics.ServeReady)
	open.HandleFunc("GET /metrics", n.metrics.ServeMetrics)
	open.Handle("/", p2p.RequireBearer(token, "the node's API token", guarded))
	server := p2p.NewServer(open)
	server.BaseContext = func(net.Listener) context.Context { return n.group.Context() }
	context.AfterFunc(n.group.Context(), func() { _ = server.Close() })
	n.group.Go(func(context.Context) {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.log.Error("the local routes have stopped", zap.Error(err))
		}
	})
	return nil
}

func (n *Node) serveHealth(w http.ResponseWriter, r *http.Request) {
	text := "ok\n"
	if n.peer.CheckToken(r.Context()) != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		text = "the node's own token is not valid, and its log says why\n"
	} else if status, _ := n.peer.Status(); !status.Following {
		text = "ok, but the hub is away and new bans may not arrive\n"
	}
	_, _ = io.WriteString(w, text) // Nobody is left to tell.
}

func (n *Node) serveDiscover(w http.ResponseWriter, r *http.Request) {
	found, err := n.discover(r.Context(), policy.Service{Type: r.URL.Query().Get("type"), Name: r.URL.Query().Get("name")})
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	body, err := strictjson.Marshal(found)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	_ = a2ahttp.WriteJSON(w, http.StatusOK, body) // Nobody is left to tell.
}

func (n *Node) serveProxy(w http.ResponseWriter, r *http.Request) {
	peerID, path, _ := strings.Cut(strings.TrimPrefix(r.URL.EscapedPath(), "/sam/"), "/")
	service, rest, err := p2p.SplitPath(path)
	if err != nil {
		http.Error(w, "use /sam/{peer}/{type}/{name}/…: "+err.Error(), http.StatusBadRequest)
		return
	}
	if peerID == anyPeer {
		peerID = ""
	}
	n.peer.Proxy(w, r, n.peer.OwnCall(service, peerID), rest)
}
