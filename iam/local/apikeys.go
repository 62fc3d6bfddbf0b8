package local

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/jws"
	"github.com/trustmesh/trustmesh/registry"
)

const (
	keyPrefix = "tm_"
	// A key's first characters are kept, for its owner to know it by, if it can spare them.
	shownKeyBytes, minKeyBytesToShow = len(keyPrefix) + 4, 40
)

type apiKey struct {
	ID      string    `json:"id"`
	UserID  string    `json:"user_id"`
	Name    string    `json:"name"`
	Prefix  string    `json:"prefix"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"`
}

const selectKeys = "SELECT id, user_id, name, prefix, created_ms, expires_ms FROM iam_api_keys WHERE "

func scanKey(row scanner) (*apiKey, error) {
	var k apiKey
	var created, expires int64
	err := row.Scan(&k.ID, &k.UserID, &k.Name, &k.Prefix, &created, &expires)
	k.Created, k.Expires = fromMillis(created), fromMillis(expires)
	return &k, err
}

func (s *store) key(id string) (*apiKey, error) {
	if !storable(id) {
		return nil, nil
	}
	return one(s, scanKey, selectKeys+"id = $1", id)
}

// hashKey need not be slow, since a key cannot be guessed.
func hashKey(plaintext string) string {
	sum := sha256.Sum256([]byte(plaintext))
	return hex.EncodeToString(sum[:])
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

func newKey() string { return keyPrefix + jws.Encode(randomBytes(32)) }

func (s *store) insertKey(k *apiKey, plaintext string) error {
	k.ID, k.Created = "key-"+strings.ToLower(rand.Text()), s.now
	if strings.HasPrefix(plaintext, keyPrefix) && len(plaintext) >= minKeyBytesToShow {
		k.Prefix = strings.ToValidUTF8(plaintext[:shownKeyBytes], "")
	}
	return s.exec("INSERT INTO iam_api_keys VALUES ($1, $2, $3, $4, $5, $6, $7)",
		k.ID, hashKey(plaintext), k.UserID, k.Name, k.Prefix, toMillis(k.Created), toMillis(k.Expires))
}

func (s *store) deleteKey(k *apiKey) error {
	return s.exec("DELETE FROM iam_api_keys WHERE id = $1", k.ID)
}

// keyOwner returns the named user, or the caller, if the caller may manage their keys.
func (c *call) keyOwner(s *store, name string) (*user, error) {
	if name == "" {
		if c.caller == nil {
			return nil, iam.Errorf(iam.NotFound, "API keys belong to local users, and none has the caller's email")
		}
		name = c.caller.ID
	}
	u, err := c.target(s, name)
	if err != nil {
		return nil, err
	}
	return u, c.mayTouch(u)
}

type keyInput struct {
	UserID  string `json:"user_id"`
	Name    string `json:"name"`
	Expires string `json:"expires"`
}

func (c *call) newAPIKey(now time.Time) (*apiKey, error) {
	in, err := decodeRecord[keyInput]("key", c.Key, "user_id", "name", "expires")
	if err != nil {
		return nil, err
	}
	k := &apiKey{UserID: cmp.Or(in.UserID, c.UserID), Name: in.Name}
	switch {
	case in.Name == "":
		return nil, iam.Errorf(iam.InvalidArgument, "the request needs key.name, which says what the key is for")
	case c.Expires != nil:
		return nil, iam.Errorf(iam.InvalidArgument, "give expires inside key")
	case c.UserID != "" && c.UserID != k.UserID:
		// The gateway authorised only one of them.
		return nil, iam.Errorf(iam.InvalidArgument, "user_id and key.user_id differ: leave user_id out")
	case in.Expires != "":
		expires, err := time.Parse(time.RFC3339, in.Expires)
		if k.Expires = fromMillis(expires.UnixMilli()); err != nil || !k.Expires.After(now) || k.Expires.Year() > 9999 {
			return nil, iam.Errorf(iam.InvalidArgument, "key.expires must be a time to come, in RFC 3339, such as %s", now.AddDate(0, 1, 0).Format(time.RFC3339))
		}
	}
	return k, checkText("key.name", k.Name)
}

func (r *Regime) createAPIKey(ctx context.Context, c *call) error {
	k, err := c.newAPIKey(r.now())
	if err != nil {
		return err
	}
	return r.changeAs(ctx, c, func(s *store) error {
		u, err := c.keyOwner(s, k.UserID)
		if err != nil {
			return err
		}
		if why := u.barred(); why != "" {
			return iam.Errorf(iam.NotPermitted, "%s: enable it first", why)
		}
		switch n, err := s.count("SELECT count(*) FROM iam_api_keys WHERE user_id = $1", u.ID); {
		case err != nil:
			return err
		case n >= maxKeysPerUser:
			return iam.Errorf(iam.NotPermitted, "the user %s has %d API keys, which is the limit: revoke one", u.ID, n)
		}
		// Under another authoriser nothing has linked them yet, and the key would outlive their revocation.
		if vouchedFor(c.who) && c.caller != nil && c.caller.ID == u.ID {
			if err := s.link(c.who.User.Claims, u); err != nil {
				return err
			}
		}
		k.UserID, c.answer.APIKey, c.answer.APIKeyPlaintext = u.ID, k, newKey()
		return s.insertKey(k, c.answer.APIKeyPlaintext)
	})
}

func (r *Regime) listAPIKeys(ctx context.Context, c *call) error {
	return r.readAs(ctx, c, func(s *store) error {
		u, err := c.keyOwner(s, c.UserID)
		if err == nil {
			c.answer.APIKeys, err = all(s, scanKey, selectKeys+"user_id = $1 ORDER BY created_ms, id", u.ID)
		}
		return err
	})
}

func (r *Regime) revokeAPIKey(ctx context.Context, c *call) error {
	if c.KeyID == "" {
		return iam.Errorf(iam.InvalidArgument, "the request needs key_id: see list-api-keys")
	}
	return r.changeAs(ctx, c, func(s *store) error {
		k, err := s.key(c.KeyID)
		switch {
		case err != nil:
			return err
		case k == nil && (c.Self || c.limited()):
			return denied("there is no such API key")
		case k == nil:
			// What was given may be the key itself, so it is not quoted.
			return iam.Errorf(iam.NotFound, "no API key has that id: see list-api-keys")
		}
		if _, err := c.keyOwner(s, k.UserID); err != nil {
			return err
		}
		s.queue(registry.RevokedToken, k.ID, "")
		return s.deleteKey(k)
	})
}
