// Package semptest is a stand-in for the part of a Solace broker's SEMP v2
// configuration API that holds profiles and client usernames. It shows what a
// client sends, and nothing about how a real broker enforces it.
package semptest

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// The management login.
const (
	Username = "admin"
	Password = "semp-admin-secret" //nolint:gosec // Made up, for a server on loopback.
)

const (
	basePath = "/SEMP/v2/config"
	vpnPath  = "/msgVpns/default/"
	pageSize = 3 // Small, so that every test pages.
)

// Object is a SEMP object's attributes.
type Object map[string]any

// Server holds the message VPN "default".
type Server struct {
	URL string

	tb   testing.TB
	spec *spec

	mu        sync.Mutex
	objects   map[string]Object // by path within the VPN
	writes    int
	failAt    int
	linksHost string
}

// Start runs a server with a new broker's objects until the test ends.
func Start(tb testing.TB) *Server {
	s := &Server{tb: tb, spec: loadSpec(tb), objects: map[string]Object{}, failAt: -1}
	s.Put("clientProfiles", Object{"clientProfileName": "default"})
	s.Put("aclProfiles", Object{"aclProfileName": "default", "publishTopicDefaultAction": "allow", "subscribeTopicDefaultAction": "allow"})
	s.Put("clientUsernames", Object{"clientUsername": "default", "aclProfileName": "default", "enabled": false})
	server := httptest.NewServer(s)
	tb.Cleanup(server.Close)
	s.mu.Lock() // The first request may come from another process, which orders nothing here.
	defer s.mu.Unlock()
	s.URL, s.linksHost = server.URL, server.URL
	return s
}

// Put adds an object to a collection, or changes the attributes of one in it.
func (s *Server) Put(collection string, o Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.put(collection, o)
}

func (s *Server) put(collection string, o Object) {
	at := pathOf(collection, o)
	if s.objects[at] == nil {
		s.objects[at] = Object{"msgVpnName": "default"}
	}
	if parts := strings.Split(collection, "/"); len(parts) > 1 {
		s.objects[at]["aclProfileName"] = parts[1]
	}
	maps.Copy(s.objects[at], o)
}

func pathOf(collection string, o Object) string {
	kind := strings.TrimSuffix(path.Base(collection), "s")
	var names []string
	for _, attribute := range []string{kind + "Syntax", kind, kind + "Name", kind + "Address"} {
		if name, ok := o[attribute].(string); ok {
			names = append(names, url.QueryEscape(name))
		}
	}
	return collection + "/" + strings.Join(names, ",")
}

// Objects returns a copy of every object, with its password, by path.
func (s *Server) Objects() map[string]Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := map[string]Object{}
	for at, o := range s.objects {
		all[at] = maps.Clone(o)
	}
	return all
}

// Writes counts the requests other than GET.
func (s *Server) Writes() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writes
}

// FailAfter lets n more writes through, and fails the next with an error that quotes it.
func (s *Server) FailAfter(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failAt = s.writes + n
}

// LinkPagesTo names another origin in the links to next pages.
func (s *Server) LinkPagesTo(origin string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.linksHost = origin
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	raw, _ := io.ReadAll(r.Body)
	var body Object
	if len(raw) > 0 && (json.Unmarshal(raw, &body) != nil || r.Header.Get("Content-Type") != "application/json") {
		s.tb.Errorf("%s %s: the body is not sent as JSON", r.Method, r.URL)
	}
	if err := s.spec.check(r, body); err != nil {
		s.tb.Errorf("%s %s is against SEMP's specification: %v", r.Method, r.URL, err)
	}
	meta := Object{"request": Object{"method": r.Method, "uri": s.URL + r.RequestURI}}
	answer, code, problem := Object{"meta": meta}, http.StatusBadRequest, ""
	at, inVPN := strings.CutPrefix(r.URL.EscapedPath(), basePath+vpnPath)
	switch username, password, _ := r.BasicAuth(); {
	case username != Username || password != Password:
		code, problem = http.StatusUnauthorized, "UNAUTHORIZED"
	case !inVPN:
		problem = "NOT_FOUND"
	case r.Method == http.MethodGet:
		answer["data"] = s.page(at, r.URL.Query().Get("cursor"), meta)
	case s.writes == s.failAt:
		s.writes++
		code, problem = http.StatusServiceUnavailable, "FAIL"
	default:
		s.writes++
		problem = s.write(r.Method, at, body)
	}
	if problem == "" {
		code = http.StatusOK
	} else {
		meta["error"] = Object{"code": 1, "status": problem, "description": "Problem with " + string(raw)}
	}
	meta["responseCode"] = code
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(answer)
}

func (s *Server) page(collection, cursor string, meta Object) []Object {
	data := []Object{}
	for _, at := range slices.Sorted(maps.Keys(s.objects)) {
		if path.Dir(at) == collection {
			o := maps.Clone(s.objects[at])
			delete(o, "password")
			data = append(data, o)
		}
	}
	from, _ := strconv.Atoi(cursor)
	to := min(from+pageSize, len(data))
	if to < len(data) {
		meta["paging"] = Object{"cursorQuery": strconv.Itoa(to), "nextPageUri": fmt.Sprintf("%s%s%s%s?cursor=%d", s.linksHost, basePath, vpnPath, collection, to)}
	}
	return data[from:to]
}

// write returns SEMP's status if it fails.
func (s *Server) write(method, at string, body Object) string {
	if body["clientUsername"] != nil && (s.objects[pathOf("aclProfiles", body)] == nil || s.objects[pathOf("clientProfiles", body)] == nil) {
		return "NOT_FOUND"
	}
	switch parent := path.Dir(at); {
	case method == http.MethodPost && s.objects[pathOf(at, body)] != nil:
		return "ALREADY_EXISTS"
	case method == http.MethodPost && (parent == "." || s.objects[parent] != nil):
		s.put(at, body)
	case s.objects[at] == nil:
		return "NOT_FOUND"
	case method == http.MethodPatch:
		maps.Copy(s.objects[at], body)
	case method == http.MethodDelete:
		for _, o := range s.objects {
			if o["clientUsername"] != nil && pathOf("aclProfiles", o) == at {
				return "NOT_ALLOWED"
			}
		}
		maps.DeleteFunc(s.objects, func(other string, _ Object) bool { return other == at || strings.HasPrefix(other, at+"/") })
	default:
		return "NOT_SUPPORTED"
	}
	return ""
}
