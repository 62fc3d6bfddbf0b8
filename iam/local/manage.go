package local

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/strictjson"
)

// request holds the fields of every operation.
type request struct {
	Workspace       string          `json:"workspace"`
	UserID          string          `json:"user_id"`
	KeyID           string          `json:"key_id"`
	User            json.RawMessage `json:"user"`
	Key             json.RawMessage `json:"key"`
	WorkspaceRecord json.RawMessage `json:"workspace_record"`
	After           string          `json:"after"`
	Limit           int             `json:"limit"`
	Expires         json.RawMessage `json:"expires"` // only to refuse it out of place

	Username        string `json:"username"`
	Password        string `json:"password"`
	CurrentPassword string `json:"current_password"`
	NewPassword     string `json:"new_password"`

	// From the gateway.
	Self   bool   `json:"self"`
	Remote string `json:"remote"`

	// From the revocation authority.
	Subject string `json:"sub"`
	IdP     string `json:"idp"` //nolint:revive // Identity provider is spelled IdP.
	TokenID string `json:"token_id"`
}

// answer holds the fields of every result.
type answer struct {
	User              *user        `json:"user,omitzero"`
	Users             []*user      `json:"users,omitzero"`
	Next              string       `json:"next,omitzero"`
	TemporaryPassword string       `json:"temporary_password,omitzero"`
	APIKeyPlaintext   string       `json:"api_key_plaintext,omitzero"`
	APIKey            *apiKey      `json:"api_key,omitzero"`
	APIKeys           []*apiKey    `json:"api_keys,omitzero"`
	Workspace         *workspace   `json:"workspace,omitzero"`
	Workspaces        []*workspace `json:"workspaces,omitzero"`
	SigningKeyPublic  string       `json:"signing_key_public,omitzero"`
	KeyID             string       `json:"kid,omitzero"`

	JWT                string    `json:"jwt,omitzero"`
	JWTExpires         time.Time `json:"jwt_expires,omitzero"`
	MustChangePassword bool      `json:"must_change_password,omitzero"`
	BootstrapUserID    string    `json:"bootstrap_admin_user_id,omitzero"`
	BootstrapAPIKey    string    `json:"bootstrap_admin_api_key,omitzero"`

	Subs    []*link  `json:"subs,omitzero"`
	Allow   *bool    `json:"allow,omitzero"`
	Reasons []string `json:"reasons,omitzero"`
}

// call is one management operation under way.
type call struct {
	request
	body  json.RawMessage
	who   iam.Identity
	needs iam.Capability
	// caller is set by admit. It stays nil for someone who is no local user, and
	// whom another authoriser let in.
	caller *user
	answer answer
}

type operation struct {
	needs iam.Capability // empty if any caller will do
	run   func(*Regime, context.Context, *call) error
}

var operations = map[string]operation{
	"create-user":            {iam.CapUsersWrite, (*Regime).createUser},
	"list-users":             {iam.CapUsersRead, (*Regime).listUsers},
	"get-user":               {iam.CapUsersRead, (*Regime).getUser},
	"update-user":            {iam.CapUsersWrite, (*Regime).updateUser},
	"disable-user":           {iam.CapUsersWrite, setEnabled(false)},
	"enable-user":            {iam.CapUsersWrite, setEnabled(true)},
	"delete-user":            {iam.CapUsersWrite, (*Regime).deleteUser},
	"reset-password":         {iam.CapUsersAdmin, (*Regime).resetPassword},
	"create-api-key":         {iam.CapKeysAdmin, (*Regime).createAPIKey},
	"list-api-keys":          {iam.CapKeysAdmin, (*Regime).listAPIKeys},
	"revoke-api-key":         {iam.CapKeysAdmin, (*Regime).revokeAPIKey},
	"create-workspace":       {iam.CapWorkspacesAdmin, (*Regime).createWorkspace},
	"list-workspaces":        {iam.CapWorkspacesAdmin, (*Regime).listWorkspaces},
	"get-workspace":          {iam.CapWorkspacesAdmin, (*Regime).getWorkspace},
	"update-workspace":       {iam.CapWorkspacesAdmin, (*Regime).updateWorkspace},
	"disable-workspace":      {iam.CapWorkspacesAdmin, (*Regime).disableWorkspace},
	"rotate-signing-key":     {iam.CapIAMAdmin, (*Regime).rotateSigningKey},
	"explain":                {iam.CapIAMAdmin, (*Regime).explain},
	"whoami":                 {run: (*Regime).whoami},
	"get-signing-key-public": {run: (*Regime).getSigningKey},
	"change-password":        {run: (*Regime).changePassword},
	"logout":                 {run: (*Regime).logout},

	// These have no caller to admit.
	"login":        {run: (*Regime).login},
	"bootstrap":    {run: (*Regime).bootstrapFirstCaller},
	"revoke-user":  {run: (*Regime).revokeUser},
	"revoke-token": {run: (*Regime).revokeToken},
}

// Manage implements [iam.Regime].
func (r *Regime) Manage(ctx context.Context, who iam.Identity, operation string, body json.RawMessage) (json.RawMessage, error) {
	op, known := operations[operation]
	if !known {
		return nil, fmt.Errorf("%w: the operation %.40q", iam.ErrNotSupported, operation)
	}
	if len(body) > maxBodyBytes {
		return nil, iam.Errorf(iam.InvalidArgument, "the request is larger than %d bytes", maxBodyBytes)
	}
	who.Renewal = false // It prolongs a task. A sign-in that has ended must not make itself a key.
	c := &call{body: body, who: who, needs: op.needs}
	if len(body) > 0 {
		if err := strictjson.Unmarshal(body, &c.request); err != nil {
			return nil, iam.Errorf(iam.InvalidArgument, "the request: %v", err)
		}
	}
	if c.Self = c.Self && c.needs == iam.CapKeysAdmin; c.Self {
		c.needs = iam.CapKeysSelf
	}
	if err := op.run(r, ctx, c); err != nil {
		return nil, err
	}
	return strictjson.Marshal(c.answer)
}

func denied(cause string) error { return fmt.Errorf("%w: %s", iam.ErrDenied, cause) }

// admit finds the caller as they are now, since the gateway's decision may be a
// minute old. Roles count only where this regime is certain to be the authoriser.
func (c *call) admit(s *store) error {
	found, err := s.resolve(c.who)
	c.caller = found.user
	switch {
	case err != nil:
		return err
	case found.user == nil && vouchedFor(c.who):
		return nil
	case found.refusal != "":
		return denied(found.refusal)
	case c.needs != "" && (c.who.User == nil || c.limited()) && !c.caller.holds(c.needs):
		return denied(fmt.Sprintf("the user %s lacks %s", c.caller.ID, c.needs))
	}
	return nil
}

func (r *Regime) readAs(ctx context.Context, c *call, f func(*store) error) error {
	return c.admitted(f)(r.read(ctx))
}

func (r *Regime) changeAs(ctx context.Context, c *call, f func(*store) error) error {
	return r.change(ctx, c.admitted(f))
}

func (c *call) admitted(f func(*store) error) func(*store) error {
	return func(s *store) error {
		if err := c.admit(s); err != nil {
			return err
		}
		return f(s)
	}
}

func (c *call) limited() bool { return c.caller != nil && c.caller.limitedAdmin() }

func (c *call) home() string {
	if c.caller == nil {
		return iam.DefaultWorkspace
	}
	return c.caller.Workspace
}

// mayTouch keeps a limited admin from gaining more. It must hold of a user both
// before and after a change.
func (c *call) mayTouch(u *user) error {
	if c.limited() && (u.Workspace != c.caller.Workspace || u.unlimitedAdmin()) {
		return denied("a limited admin manages only their own workspace, and no unlimited admin")
	}
	return nil
}
