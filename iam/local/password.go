package local

import (
	"context"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"github.com/trustmesh/trustmesh/iam"
)

const saltBytes, hashBytes = 16, 32

// hashHeader starts a stored hash, which is in the PHC string format. A change
// of cost must go on reading the hashes that name this one.
var hashHeader = fmt.Sprintf("$argon2id$v=%d$m=%d,t=%d,p=1$", argon2.Version, argonKiB, argonPasses)

// hasher bounds the memory and the processors that passwords can take.
type hasher struct {
	admitted, running chan struct{}
	kib               uint32
}

func newHasher() *hasher {
	workers := min(maxHashing, max(1, runtime.GOMAXPROCS(0)/2))
	return &hasher{make(chan struct{}, workers+maxHashQueue), make(chan struct{}, workers), argonKiB}
}

func (h *hasher) hash(ctx context.Context, password string, salt []byte) (string, error) {
	select {
	case h.admitted <- struct{}{}:
		defer func() { <-h.admitted }()
	default:
		return "", iam.Errorf(iam.RateLimited, "too many passwords are being checked: try again in a moment")
	}
	select {
	case h.running <- struct{}{}:
		defer func() { <-h.running }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	// Keyboards differ in how they compose an accented letter.
	sum := argon2.IDKey([]byte(norm.NFC.String(password)), salt, argonPasses, h.kib, 1, hashBytes)
	return hashHeader + base64.RawStdEncoding.EncodeToString(salt) + "$" + base64.RawStdEncoding.EncodeToString(sum), nil
}

func checkPassword(password string) error {
	if utf8.RuneCountInString(password) < minPasswordRunes || len(password) > maxPasswordBytes {
		return iam.Errorf(iam.WeakPassword, "a password needs at least %d characters, and at most %d bytes", minPasswordRunes, maxPasswordBytes)
	}
	return nil
}

func (h *hasher) hashNew(ctx context.Context, password string) (string, error) {
	if err := checkPassword(password); err != nil {
		return "", err
	}
	return h.hash(ctx, password, randomBytes(saltBytes))
}

// matches does the same work for an empty hash, which nothing matches.
func (h *hasher) matches(ctx context.Context, password, stored string) (bool, error) {
	salt := make([]byte, saltBytes)
	if stored != "" {
		rest, known := strings.CutPrefix(stored, hashHeader)
		encoded, _, _ := strings.Cut(rest, "$")
		var err error
		if salt, err = base64.RawStdEncoding.DecodeString(encoded); err != nil || !known {
			return false, errors.New("the stored password hash is of an unknown form: use reset-password")
		}
	}
	hash, err := h.hash(ctx, password, salt)
	return err == nil && subtle.ConstantTimeCompare([]byte(hash), []byte(stored)) == 1, err
}
