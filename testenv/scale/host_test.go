package scale_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/proctest"
	"github.com/trustmesh/trustmesh/testenv/internal/rig"
)

// hostVariable makes the test binary a host, which takes orders at that address.
const (
	hostVariable   = "SCALE_HOST"
	untoldVariable = "SCALE_UNTOLD"
)

// runHost returns only with an error.
func runHost(address string) error {
	file, err := meshfile.Load("trustmesh.yaml", "")
	if err != nil {
		return err
	}
	agents, orders := &crowd{file: file, untold: os.Getenv(untoldVariable) == "true"}, http.NewServeMux()
	orders.HandleFunc("/start", func(w http.ResponseWriter, r *http.Request) {
		var ids []string
		err := json.NewDecoder(r.Body).Decode(&ids)
		if err == nil {
			err = agents.start(r.Context(), ids)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	orders.HandleFunc("/traffic", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(agents.read()) })
	orders.HandleFunc("/live-bytes", func(w http.ResponseWriter, _ *http.Request) {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		_ = json.NewEncoder(w).Encode(stats.HeapAlloc + stats.StackInuse)
	})
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	fmt.Println("ready")
	return (&http.Server{Handler: orders, ReadHeaderTimeout: time.Minute}).Serve(listener)
}

// host is a process that holds a crowd, whose agents all start on one server.
type host struct {
	*proctest.Process
	address string
}

func startHost(tb testing.TB, r *rig.Rig, server *rig.Server, untold bool) host {
	program, err := os.Executable()
	if err != nil {
		tb.Fatal(err)
	}
	h := host{address: proctest.FreeAddress(tb)}
	h.Process = proctest.Start(tb, proctest.Command{Path: program, Dir: r.Dir, Env: []string{
		hostVariable + "=" + h.address, fmt.Sprint(untoldVariable, "=", untold), "RIG_BROKER=" + server.URL(),
	}})
	h.Line("ready")
	return h
}

func (h host) order(path string, body, into any) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	client := http.Client{Timeout: 5 * time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Post("http://"+h.address+path, "application/json", bytes.NewReader(text))
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	switch text, err = io.ReadAll(response.Body); {
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("%s gave %s: %s", path, response.Status, text)
	case err != nil || into == nil:
		return err
	}
	return json.Unmarshal(text, into)
}
