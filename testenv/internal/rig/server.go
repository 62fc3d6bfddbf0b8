package rig

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/internal/proctest"
)

const clusterSize = 3

// serverFile is the recipe of docs/brokers.md. The monitoring port and the last
// line of the cluster block are the rig's own.
const serverFile = `include "broker/nats.conf"
server_name: %s
host: 127.0.0.1
port: %s
ping_interval: "2s"
ping_max: 2
http: %s
cluster {
  name: trustmesh
  listen: %s
  authorization {user: route, password: %q}
  routes: [%s]
  %s
}
`

// Server is one nats-server of the cluster.
type Server struct {
	*proctest.Process
	Name string
	// Address takes clients, and Monitor serves /varz, /connz and /routez. Both are host:port.
	Address, Monitor string
	// Routes lead to and from the other servers, and Clients from the replicas, with [Config.Links].
	Routes, Clients []*Link

	rig   *Rig
	route string
}

// URL is where a client reaches this server directly.
func (s *Server) URL() string { return "nats://" + s.Address }

func (r *Rig) planServers() {
	for i := range clusterSize {
		r.Servers = append(r.Servers, &Server{
			Name: fmt.Sprint("nats-", i), rig: r,
			Address: proctest.FreeAddress(r.tb), Monitor: proctest.FreeAddress(r.tb), route: proctest.FreeAddress(r.tb),
		})
	}
}

func (r *Rig) startServers() {
	password := rand.Text()
	for _, s := range r.Servers {
		var routes []string
		for _, other := range r.Servers {
			if other == s {
				continue
			}
			address := other.route
			if r.cfg.Links {
				link := newLink(r.tb, address)
				s.Routes, other.Routes, address = append(s.Routes, link), append(other.Routes, link), link.address
			}
			routes = append(routes, fmt.Sprintf(`"nats://route:%s@%s"`, password, address))
		}
		var noDetours string
		if r.cfg.Links { // What the servers tell of each other must not lead around a link.
			nowhere := newLink(r.tb, "")
			nowhere.Refuse()
			noDetours = "no_advertise: true, advertise: " + nowhere.address
		}
		_, port, _ := net.SplitHostPort(s.Address) // It came from FreeAddress.
		r.write(r.Dir, s.Name+".conf", fmt.Sprintf(serverFile, s.Name, port, s.Monitor, s.route, password, strings.Join(routes, ", "), noDetours))
		s.Restart()
	}
	r.AwaitCluster()
}

// Restart starts a server that has been killed, and returns at once.
func (s *Server) Restart() {
	s.Process = proctest.Start(s.rig.tb, proctest.Command{Path: proctest.NATSServer(s.rig.tb), Args: []string{"-c", s.Name + ".conf"}, Dir: s.rig.Dir})
}

// Get decodes a monitoring page, such as "/varz".
func (s *Server) Get(page string, into any) error {
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + s.Monitor + page)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	return json.NewDecoder(response.Body).Decode(into)
}

// Routed reports whether the server has all its routes to all the others.
func (s *Server) Routed() bool {
	const routesToEach = 4 // A pool of three, and one for the system account.
	var page struct {
		Routes int `json:"num_routes"`
	}
	return s.Get("/routez", &page) == nil && page.Routes == routesToEach*(clusterSize-1)
}

// AwaitCluster waits until every server is [Server.Routed].
func (r *Rig) AwaitCluster() {
	r.tb.Helper()
	for _, s := range r.Servers {
		r.Until(s.Name+" has its routes", s.Routed)
	}
}
