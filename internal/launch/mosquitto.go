package launch

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os/user"
	"path/filepath"

	"github.com/trustmesh/trustmesh/acl"
	"github.com/trustmesh/trustmesh/internal/meshfile"
	"github.com/trustmesh/trustmesh/internal/statefile"
)

const (
	// The salt is kept so that compiling twice gives the same text.
	passwordSaltFile = "broker-password.salt"
	// Mosquitto hashes on its only thread, so each login holds up every message.
	chosenPasswordRounds = 50_000
	randomPasswordRounds = 101 // Mosquitto's default.
)

// CompileMosquittoACL returns the mesh's ACL file for Mosquitto.
func CompileMosquittoACL(f *meshfile.File) (string, error) {
	grants, err := f.ACL().Grants()
	if err != nil {
		return "", err
	}
	return acl.CompileMosquittoACL(grants)
}

// CompileMosquitto returns the files that start Mosquitto once this process has
// written them into dir, making the passwords that are missing.
func CompileMosquitto(f *meshfile.File, dir string) (map[string]string, error) {
	grants, err := f.ACL().Grants()
	if err != nil {
		return nil, err
	}
	b := f.Broker
	if err := b.CheckServer(true); err != nil {
		return nil, err
	}
	server := acl.MosquittoServer{
		Listen: b.Address, PasswordHashes: map[string]string{}, MaxMessageBytes: b.MaxMessageBytes,
		CertFile: b.CertFile, KeyFile: b.KeyFile, ClientCAFile: b.ClientCAFile,
	}
	for _, path := range []*string{&dir, &server.CertFile, &server.KeyFile, &server.ClientCAFile} {
		if *path == "" {
			continue
		}
		if *path, err = filepath.Abs(*path); err != nil {
			return nil, err
		}
	}
	server.Dir = dir
	// Only their owner can read the files. An account without a name is not root,
	// and Mosquitto started by it stays as it is.
	if owner, err := user.Current(); err == nil {
		server.Account = owner.Username
	}
	for i := 0; b.ClientCAFile == "" && i < len(f.Components); i++ {
		c := f.Components[i]
		if server.PasswordHashes[c.ID], err = mosquittoHash(f, c); err != nil {
			return nil, fmt.Errorf("the login of %s: %w", c.ID, err)
		}
	}
	return acl.CompileMosquitto(grants, server)
}

func mosquittoHash(f *meshfile.File, c meshfile.Component) (string, error) {
	if c.Login.CertFile != "" && c.Login.Password == "" {
		return "", errors.New("logging in by certificate needs broker.client_ca_file")
	}
	password, err := Password(f, c)
	if err != nil {
		return "", err
	}
	seed, rounds := f.Namespace.String()+"/"+c.ID, randomPasswordRounds
	if !isRandom(c, password) {
		rounds = chosenPasswordRounds
		if seed, err = statefile.EnsureSecret(filepath.Join(f.ComponentDir(c), passwordSaltFile), ""); err != nil {
			return "", err
		}
	}
	salt := sha256.Sum256([]byte(seed))
	return acl.MosquittoHash(password, [12]byte(salt[:]), rounds)
}
