package local

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"strings"

	"github.com/trustmesh/trustmesh/iam"
)

// userInput leaves alone what is absent.
type userInput struct {
	Username           string    `json:"username"`
	Workspace          string    `json:"workspace"`
	Password           string    `json:"password"`
	Name               *string   `json:"name"`
	Email              *string   `json:"email"`
	Roles              *[]string `json:"roles"`
	Enabled            *bool     `json:"enabled"`
	OwnWorkspaceOnly   *bool     `json:"own_workspace_only"`
	MustChangePassword *bool     `json:"must_change_password"`
}

// userInput also takes the fields that only a record has, so one can be sent back edited.
func (c *call) userInput() (userInput, error) {
	return decodeRecord[userInput]("user", c.User,
		"username", "password", "name", "email", "roles", "enabled", "own_workspace_only", "must_change_password", "id", "workspace", "created")
}

func set[T any](field, given *T) {
	if given != nil {
		*field = *given
	}
}

func (in userInput) apply(u *user) error {
	set(&u.Name, in.Name)
	set(&u.Email, in.Email)
	set(&u.Roles, in.Roles)
	set(&u.Enabled, in.Enabled)
	set(&u.OwnWorkspaceOnly, in.OwnWorkspaceOnly)
	set(&u.MustChangePassword, in.MustChangePassword)
	u.Email, u.Roles = lower(u.Email), slices.Compact(slices.Sorted(slices.Values(u.Roles)))
	for _, role := range u.Roles {
		if !slices.Contains(roles, role) {
			return iam.Errorf(iam.InvalidArgument, "there is no role %.40q: the roles are %s", role, strings.Join(roles, ", "))
		}
	}
	if u.Email != "" && !emailForm.MatchString(u.Email) {
		return iam.Errorf(iam.InvalidArgument, "user.email must be one address, such as name@example.org")
	}
	return cmp.Or(checkText("user.name", u.Name), checkText("user.email", u.Email))
}

func (r *Regime) createUser(ctx context.Context, c *call) error {
	in, err := c.userInput()
	if err != nil {
		return err
	}
	u := &user{Username: in.Username, Name: in.Username, Enabled: true}
	if !usernameForm.MatchString(u.Username) {
		return iam.Errorf(iam.InvalidArgument, "user.username must be 1 to 128 ASCII letters, digits and . _ @ + -, starting with a letter or digit")
	}
	if err := in.apply(u); err != nil {
		return err
	}
	if in.Password != "" {
		if u.passwordHash, err = r.hasher.hashNew(ctx, in.Password); err != nil {
			return err
		}
	}
	c.answer.User = u
	return r.changeAs(ctx, c, func(s *store) error {
		if u.Workspace = cmp.Or(c.Workspace, c.home()); in.Workspace != "" && in.Workspace != u.Workspace {
			return iam.Errorf(iam.InvalidArgument, "give the workspace beside user, not in it")
		}
		if err := c.mayTouch(u); err != nil {
			return err
		}
		switch w, err := s.mustWorkspace(u.Workspace); {
		case err != nil:
			return err
		case !w.Enabled:
			return iam.Errorf(iam.NotPermitted, "the workspace %s is disabled: enable it with update-workspace", w.ID)
		}
		switch other, err := s.userByUsername(u.Username); {
		case err != nil:
			return err
		case other != nil:
			return iam.Errorf(iam.Duplicate, "the username %s is taken: usernames are unique across workspaces, in any case", u.Username)
		}
		return s.insertUser(u)
	})
}

// target returns the user whom the call names, if the caller may see them.
func (c *call) target(s *store, name string) (*user, error) {
	if name == "" {
		return nil, iam.Errorf(iam.InvalidArgument, "the request needs user_id: a user's id or username")
	}
	u, err := s.userNamed(name)
	switch {
	case err != nil:
		return nil, err
	case c.Self && (u == nil || c.caller == nil || u.ID != c.caller.ID):
		return nil, denied("keys:self covers only the caller's own keys")
	case c.limited() && (u == nil || u.Workspace != c.caller.Workspace):
		return nil, denied("the user is not in the workspace that this admin is limited to")
	case u == nil:
		return nil, iam.Errorf(iam.NotFound, "there is no user %.140q", name)
	case c.Workspace != "" && c.Workspace != u.Workspace:
		return nil, iam.Errorf(iam.NotFound, "the workspace %.80q has no user %s", c.Workspace, u.ID)
	}
	return u, nil
}

// changeUser runs f on the user whom the call names.
func (r *Regime) changeUser(ctx context.Context, c *call, f func(*store, *user) error) error {
	return r.changeAs(ctx, c, func(s *store) error {
		u, err := c.target(s, c.UserID)
		if err != nil {
			return err
		}
		if err := c.mayTouch(u); err != nil {
			return err
		}
		return s.keepingAnAdmin(func() error { return f(s, u) })
	})
}

func (r *Regime) getUser(ctx context.Context, c *call) (err error) {
	return r.readAs(ctx, c, func(s *store) error {
		c.answer.User, err = c.target(s, c.UserID)
		return err
	})
}

func (r *Regime) listUsers(ctx context.Context, c *call) error {
	if c.Limit < 0 || c.Limit > maxUsersInPage || !storable(c.After) {
		return iam.Errorf(iam.InvalidArgument, "limit must be at most %d, and after the next of an earlier answer", maxUsersInPage)
	}
	return r.readAs(ctx, c, func(s *store) (err error) {
		if c.limited() {
			if c.Workspace = cmp.Or(c.Workspace, c.home()); c.Workspace != c.home() {
				return denied("this admin is limited to another workspace")
			}
		}
		if c.Workspace != "" {
			if _, err := s.mustWorkspace(c.Workspace); err != nil {
				return err
			}
		}
		limit := cmp.Or(c.Limit, maxUsersInPage)
		users, err := all(s, scanUser, selectUsers+"($1 = '' OR u.workspace = $1) AND u.username_key > $2 ORDER BY u.username_key LIMIT $3", c.Workspace, c.After, limit+1)
		if c.answer.Users = users; len(users) > limit {
			c.answer.Users, c.answer.Next = users[:limit], lower(users[limit-1].Username)
		}
		return err
	})
}

func (r *Regime) updateUser(ctx context.Context, c *call) error {
	in, err := c.userInput()
	if err != nil {
		return err
	}
	if in.Password != "" {
		return iam.Errorf(iam.InvalidArgument, "update-user sets no password: use reset-password or change-password")
	}
	return r.changeUser(ctx, c, func(s *store, u *user) error {
		c.answer.User = u
		return c.update(s, u, in)
	})
}

func (c *call) update(s *store, u *user, in userInput) error {
	if in.Username != "" && in.Username != u.Username || in.Workspace != "" && in.Workspace != u.Workspace {
		return iam.Errorf(iam.InvalidArgument, "a user's username and workspace cannot change: create another user")
	}
	oldEmail := u.Email
	if err := cmp.Or(in.apply(u), c.mayTouch(u)); err != nil {
		return err
	}
	if in.Enabled != nil && !u.Enabled {
		return s.endCredentials(u)
	}
	if u.Email != oldEmail {
		if err := s.endLinks(u); err != nil {
			return err
		}
	}
	return s.saveUser(u)
}

func setEnabled(enabled bool) func(*Regime, context.Context, *call) error {
	return func(r *Regime, ctx context.Context, c *call) error {
		return r.changeUser(ctx, c, func(s *store, u *user) error { return c.update(s, u, userInput{Enabled: &enabled}) })
	}
}

func (r *Regime) deleteUser(ctx context.Context, c *call) error {
	return r.changeUser(ctx, c, func(s *store, u *user) error {
		if err := s.endCredentials(u); err != nil {
			return err
		}
		return s.exec("DELETE FROM iam_users WHERE id = $1", u.ID)
	})
}

func (r *Regime) resetPassword(ctx context.Context, c *call) error {
	c.answer.TemporaryPassword = rand.Text()
	hash, err := r.hasher.hashNew(ctx, c.answer.TemporaryPassword)
	if err != nil {
		return err
	}
	return r.changeUser(ctx, c, func(s *store, u *user) error {
		u.passwordHash, u.MustChangePassword = hash, true
		return s.endCredentials(u)
	})
}

// whoami describes a caller who is no local user by their authenticator's word.
func (r *Regime) whoami(ctx context.Context, c *call) error {
	return r.readAs(ctx, c, func(*store) error {
		if c.answer.User = c.caller; c.caller == nil {
			claims := c.who.User.Claims
			c.answer.User = &user{ID: claims.Subject, Workspace: c.who.Workspace, Name: claims.Name, Email: claims.Email, Roles: claims.Roles, Enabled: true}
		}
		return nil
	})
}
