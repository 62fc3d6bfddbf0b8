package acl

import (
	"cmp"
	"crypto/pbkdf2"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/trustmesh/trustmesh/broker"
	"github.com/trustmesh/trustmesh/internal/mqttfilter"
	"github.com/trustmesh/trustmesh/internal/weburl"
)

const (
	mosquittoConfFile     = "mosquitto.conf"
	mosquittoACLFile      = "mosquitto.acl"
	mosquittoPasswordFile = "mosquitto.passwd"

	mosquittoHead = "# Written by `trustmesh acl compile`. To change it, edit the mesh file and compile again.\n"
)

// MosquittoServer is what a Mosquitto configuration needs besides the grants.
type MosquittoServer struct {
	// Listen is host:port.
	Listen string
	// Dir is the absolute path of the folder that will hold the files.
	Dir string
	// Account is who a Mosquitto started as root becomes before it reads them.
	// The default is Mosquitto's own, "mosquitto".
	Account string
	// PasswordHashes holds each component's [MosquittoHash], by id. With
	// ClientCAFile it is not used.
	PasswordHashes map[string]string
	// MaxMessageBytes defaults to [broker.MaxMessageBytes].
	MaxMessageBytes int

	// CertFile and KeyFile turn TLS on.
	CertFile, KeyFile string
	// ClientCAFile makes every component log in with a certificate from that
	// authority, which has the component's id as its common name.
	ClientCAFile string
}

// MosquittoHash returns a password as Mosquitto's password file holds it.
func MosquittoHash(password string, salt [12]byte, rounds int) (string, error) {
	key, err := pbkdf2.Key(sha512.New, password, salt[:], rounds, sha512.Size)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("$7$%d$%s$%s", rounds, base64.StdEncoding.EncodeToString(salt[:]), base64.StdEncoding.EncodeToString(key)), nil
}

var mosquittoHashForm = regexp.MustCompile(`^\$7\$[1-9][0-9]*\$[A-Za-z0-9+/]{16}\$[A-Za-z0-9+/]{86}==$`)

// CompileMosquittoACL writes Mosquitto's ACL file. It has no pattern lines,
// which would apply to every login.
func CompileMosquittoACL(grants []Grant) (string, error) {
	if len(grants) == 0 {
		return "", errors.New("there are no components to write an ACL for")
	}
	var out strings.Builder
	out.WriteString(mosquittoHead)
	for _, g := range grants {
		fmt.Fprintf(&out, "\n# %s\nuser %s\n", g.Component, g.Component.ID())
		for _, f := range g.Publish {
			fmt.Fprintf(&out, "topic write %s\n", mqttfilter.Format(f))
		}
		for _, f := range g.Subscribe {
			fmt.Fprintf(&out, "topic read %s\n", mqttfilter.Format(f))
		}
	}
	return out.String(), nil
}

// CompileMosquitto writes mosquitto.conf and the files that it names, by name.
// The same input always gives the same text, and it holds no plain password.
func CompileMosquitto(grants []Grant, server MosquittoServer) (map[string]string, error) {
	rules, err := CompileMosquittoACL(grants)
	if err != nil {
		return nil, err
	}
	conf, err := server.conf()
	if err != nil {
		return nil, err
	}
	files := map[string]string{mosquittoConfFile: conf, mosquittoACLFile: rules}
	if server.ClientCAFile != "" {
		return files, nil
	}
	var passwords strings.Builder
	for _, g := range grants {
		hash := server.PasswordHashes[g.Component.ID()]
		if !mosquittoHashForm.MatchString(hash) {
			return nil, fmt.Errorf("the login of %s needs a password hash in Mosquitto's form", g.Component)
		}
		fmt.Fprintf(&passwords, "%s:%s\n", g.Component.ID(), hash)
	}
	files[mosquittoPasswordFile] = passwords.String()
	return files, nil
}

func (s MosquittoServer) conf() (string, error) {
	host, port, ok := weburl.SplitAddress(s.Listen)
	switch {
	case !ok || port == 0:
		return "", fmt.Errorf("the broker's address %q is not host:port: Mosquitto needs a port from 1 to 65535", s.Listen)
	case !filepath.IsAbs(s.Dir):
		return "", fmt.Errorf("the folder %q is not an absolute path, and Mosquitto would look for it where it is started", s.Dir)
	case s.CertFile+s.KeyFile+s.ClientCAFile != "" && (s.CertFile == "" || s.KeyFile == ""):
		return "", errors.New("TLS needs both the broker's certificate file and its key file")
	}
	passwords, byCertificate := filepath.Join(s.Dir, mosquittoPasswordFile), ""
	if s.ClientCAFile != "" {
		passwords, byCertificate = "", "true"
	}
	var out strings.Builder
	out.WriteString(mosquittoHead)
	for _, setting := range []struct{ name, value, why string }{
		{"user", s.Account, "Started as root, Mosquitto becomes this account before it reads the files below."},
		{"allow_anonymous", "false", ""},
		{"password_file", passwords, ""},
		{"acl_file", filepath.Join(s.Dir, mosquittoACLFile), ""},
		{"retain_available", "false", ""},
		{"max_packet_size", strconv.Itoa(cmp.Or(s.MaxMessageBytes, broker.MaxMessageBytes) + mqttfilter.PacketOverhead), ""},
		{"max_inflight_messages", "256", ""},
		{"max_queued_messages", "100000", "Past its queue, Mosquitto drops a client's messages and does not tell it."},
		{"set_tcp_nodelay", "true", ""},
		{"listener", strings.TrimSpace(fmt.Sprint(port, " ", host)), ""},
		{"certfile", s.CertFile, ""},
		{"keyfile", s.KeyFile, ""},
		{"cafile", s.ClientCAFile, ""},
		{"require_certificate", byCertificate, ""},
		{"use_identity_as_username", byCertificate, ""},
	} {
		if setting.value == "" {
			continue
		}
		if !broker.IsPropertyValue(setting.value) { // The format has no quoting.
			return "", fmt.Errorf("%s %q has a control character or outer white space, which Mosquitto cannot read: choose another", setting.name, setting.value)
		}
		if setting.why != "" {
			fmt.Fprintf(&out, "# %s\n", setting.why)
		}
		fmt.Fprintf(&out, "%s %s\n", setting.name, setting.value)
	}
	return out.String(), nil
}
