package node

import (
	"context"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/trustmesh/trustmesh/bridge/internal/p2p"
)

const toolListServices = "list_local_services"

// listing says nothing of a service's command, environment or URL.
type listing struct {
	Type        string `json:"type"`
	Name        string `json:"name"`
	Description string `json:"description"`
}

type listings struct {
	Services []listing `json:"services"`
}

type meshInfo struct {
	Peer            string   `json:"peer_id"`
	Addresses       []string `json:"addresses"`
	Hub             string   `json:"hub_peer_id"`
	HubConnected    bool     `json:"hub_connected"`
	SnapshotVersion int64    `json:"snapshot_version"`
	ConnectedPeers  int      `json:"connected_peers"`
	DHTPeers        int      `json:"dht_size"`
}

// newCatalog returns a server with the tools of system://sam.catalog.
func (n *Node) newCatalog() *mcp.Server {
	server := mcp.NewServer(p2p.Implementation(), &mcp.ServerOptions{Capabilities: &mcp.ServerCapabilities{Tools: new(mcp.ToolCapabilities)}})
	mcp.AddTool(server, &mcp.Tool{Name: toolListServices, Description: "List the services that this node offers."},
		func(context.Context, *mcp.CallToolRequest, struct{}) (*mcp.CallToolResult, listings, error) {
			all := listings{Services: []listing{}}
			for _, s := range n.config.File.Services {
				all.Services = append(all.Services, listing{s.Type, s.Name, s.Description})
			}
			return nil, all, nil
		})
	mcp.AddTool(server, &mcp.Tool{Name: "get_mesh_info", Description: "Say who this node is, and how it is connected to the mesh."},
		func(context.Context, *mcp.CallToolRequest, struct{}) (*mcp.CallToolResult, meshInfo, error) {
			status, _ := n.peer.Status()
			host := n.peer.Host
			return nil, meshInfo{
				Peer: n.ID(), Addresses: append([]string{}, host.Addresses()...), Hub: status.Hub, HubConnected: status.Following,
				SnapshotVersion: status.Version, ConnectedPeers: len(host.Network().Peers()), DHTPeers: host.DHT.RoutingTable().Size(),
			}, nil
		})
	return server
}
