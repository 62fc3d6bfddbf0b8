package local

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/trustmesh/trustmesh/iam"
)

// user is a stored user. Its exported fields are the record that clients see.
type user struct {
	ID                 string    `json:"id"`
	Workspace          string    `json:"workspace"`
	Username           string    `json:"username"`
	Name               string    `json:"name"`
	Email              string    `json:"email"`
	Roles              []string  `json:"roles"`
	Enabled            bool      `json:"enabled"`
	OwnWorkspaceOnly   bool      `json:"own_workspace_only"`
	MustChangePassword bool      `json:"must_change_password"`
	Created            time.Time `json:"created,omitzero"`

	passwordHash string // empty if they cannot log in
	// A login token is good while it carries the epoch, or is the kept one. A
	// counter needs no two clocks to agree.
	loginEpoch       int64
	keptLogin        string
	workspaceEnabled bool
}

func (u *user) has(role string) bool { return slices.Contains(u.Roles, role) }
func (u *user) unlimitedAdmin() bool { return u.has(roleAdmin) && !u.OwnWorkspaceOnly }
func (u *user) limitedAdmin() bool   { return u.has(roleAdmin) && u.OwnWorkspaceOnly }

// barred says why the user may do nothing at all, or is empty.
func (u *user) barred() string {
	switch {
	case !u.Enabled:
		return fmt.Sprintf("the user %s is disabled", u.ID)
	case !u.workspaceEnabled:
		return fmt.Sprintf("the workspace %s of the user %s is disabled", u.Workspace, u.ID)
	}
	return ""
}

const selectUsers = `SELECT u.id, u.workspace, u.username, u.name, COALESCE(u.email, ''), u.roles, u.enabled, u.own_workspace_only,
	u.must_change_password, u.created_ms, u.password_hash, u.login_epoch, u.kept_login, w.enabled
	FROM iam_users u JOIN iam_workspaces w ON w.id = u.workspace WHERE `

func scanUser(row scanner) (*user, error) {
	var (
		u       user
		roles   string
		created int64
	)
	err := row.Scan(&u.ID, &u.Workspace, &u.Username, &u.Name, &u.Email, &roles, &u.Enabled, &u.OwnWorkspaceOnly,
		&u.MustChangePassword, &created, &u.passwordHash, &u.loginEpoch, &u.keptLogin, &u.workspaceEnabled)
	u.Roles, u.Created = strings.Fields(roles), fromMillis(created)
	return &u, err
}

func (s *store) userWhere(condition, value string) (*user, error) {
	if value == "" || !storable(value) {
		return nil, nil
	}
	return one(s, scanUser, selectUsers+condition, value)
}

func (s *store) userByID(id string) (*user, error) { return s.userWhere("u.id = $1", id) }

func (s *store) userByEmail(email string) (*user, error) {
	return s.userWhere("u.email = $1", lower(email))
}

func (s *store) userByUsername(username string) (*user, error) {
	return s.userWhere("u.username_key = $1", lower(username))
}

// userNamed takes an id or a username, as an administrator gives it. A
// credential names its user by id alone, or it would pass to a namesake.
func (s *store) userNamed(name string) (*user, error) {
	if strings.Contains(name, "~") {
		return s.userByID(name)
	}
	return s.userByUsername(name)
}

// insertUser gives the user an id that nobody has had.
func (s *store) insertUser(u *user) error {
	key := lower(u.Username)
	uses, err := s.count(`INSERT INTO iam_usernames VALUES ($1, 1)
		ON CONFLICT (username_key) DO UPDATE SET uses = iam_usernames.uses + 1 RETURNING uses`, key)
	if err != nil {
		return err
	}
	if u.ID, u.Created = u.Username, s.now; uses > 1 {
		u.ID = fmt.Sprintf("%s~%d", u.Username, uses)
	}
	if err := s.exec("INSERT INTO iam_users (id, username, username_key, workspace, created_ms) VALUES ($1, $2, $3, $4, $5)",
		u.ID, u.Username, key, u.Workspace, toMillis(u.Created)); err != nil {
		return err
	}
	return s.saveUser(u)
}

func (s *store) saveUser(u *user) error {
	switch other, err := s.userByEmail(u.Email); {
	case err != nil:
		return err
	case other != nil && other.ID != u.ID:
		return iam.Errorf(iam.Duplicate, "another user has the email %s", u.Email)
	}
	return s.exec(`UPDATE iam_users SET name = $2, email = NULLIF($3, ''), roles = $4, enabled = $5, own_workspace_only = $6, unlimited_admin = $7,
		password_hash = $8, must_change_password = $9, login_epoch = $10, kept_login = $11 WHERE id = $1`,
		u.ID, u.Name, u.Email, strings.Join(u.Roles, " "), u.Enabled, u.OwnWorkspaceOnly, u.unlimitedAdmin(),
		u.passwordHash, u.MustChangePassword, u.loginEpoch, u.keptLogin)
}

const countAdmins = `SELECT count(*) FROM iam_users u JOIN iam_workspaces w ON w.id = u.workspace WHERE u.unlimited_admin AND u.enabled AND w.enabled`

// keepingAnAdmin runs f, and fails if that left nobody to run the regime.
func (s *store) keepingAnAdmin(f func() error) error {
	before, err := s.count(countAdmins)
	if err != nil {
		return err
	}
	if err := f(); err != nil {
		return err
	}
	after, err := s.count(countAdmins)
	if err == nil && before > 0 && after == 0 {
		return lastAdmin()
	}
	return err
}

func lastAdmin() error {
	return iam.Errorf(iam.NotPermitted, "that would lock out the last admin: first make another enabled admin, without own_workspace_only")
}
