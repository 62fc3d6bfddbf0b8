package acl_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/trustmesh/trustmesh/acl"
)

// That Mosquitto runs on what is written is tested in testenv/brokers.
func TestMosquittoRefusesWhatItCouldNotWrite(t *testing.T) {
	for reason, edit := range map[string]func(*acl.MosquittoServer){
		"not host:port":         func(s *acl.MosquittoServer) { s.Listen = "1883" },
		"not an absolute path":  func(s *acl.MosquittoServer) { s.Dir = "broker" },
		"control character":     func(s *acl.MosquittoServer) { s.Dir += "\nallow_anonymous true" },
		"and its key file":      func(s *acl.MosquittoServer) { s.ClientCAFile = "/ca.pem" },
		"needs a password hash": func(s *acl.MosquittoServer) { s.PasswordHashes = map[string]string{"web": "hunter2"} },
	} {
		server := acl.MosquittoServer{Listen: "127.0.0.1:1883", Dir: t.TempDir()}
		edit(&server)
		if _, err := acl.CompileMosquitto(grants(members()), server); !strings.Contains(fmt.Sprint(err), reason) {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
}
