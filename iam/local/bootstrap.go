package local

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/internal/database"
)

const bootstrapUsername = "admin"

type state struct{ namespace, bootstrapHash string }

func (s *store) state() (st state, err error) {
	err = s.db.QueryRowContext(s.ctx, "SELECT namespace, bootstrap_hash FROM iam_state").Scan(&st.namespace, &st.bootstrapHash)
	return st, err
}

// setUp is one transaction, so a start that was killed has left nothing half done.
func (r *Regime) setUp(s *store) error {
	st, err := s.state()
	if err != nil {
		return err
	}
	if ns := r.cfg.Namespace; ns != "" && ns != st.namespace && database.IsPostgres(r.cfg.Database) {
		if st.namespace != "" {
			return fmt.Errorf("the database holds the users of the mesh %s: give %s a database of its own", st.namespace, ns)
		}
		if err := s.exec("UPDATE iam_state SET namespace = $1", ns); err != nil {
			return err
		}
	}
	switch {
	case st.bootstrapHash == "" && r.cfg.FirstCaller:
		r.cfg.Logger.Warn("there is no admin yet, and whoever first runs `trustmesh iam bootstrap` becomes it")
		return nil
	case st.bootstrapHash == "":
		return s.bootstrap(r.cfg.BootstrapToken)
	case r.cfg.FirstCaller:
		return nil
	}
	live, err := s.count("SELECT count(*) FROM iam_api_keys WHERE hash = $1", hashKey(r.cfg.BootstrapToken))
	switch {
	case err != nil || live > 0:
	case st.bootstrapHash == hashKey(r.cfg.BootstrapToken):
		r.cfg.Logger.Info("the admin API key was revoked, and stays so: if no admin has another credential, run `trustmesh iam recover`")
	default:
		r.cfg.Logger.Warn("the admin API key is not the one that this database was bootstrapped with, and will be refused: " +
			"put the first one back, or run `trustmesh iam recover` for a new admin's key")
	}
	return err
}

func (s *store) bootstrap(key string) error {
	if err := s.exec("UPDATE iam_state SET bootstrap_hash = $1", hashKey(key)); err != nil {
		return err
	}
	if err := s.rotateSigningKey(); err != nil {
		return err
	}
	return s.addAdmin(&user{Username: bootstrapUsername, Name: "Administrator"}, "bootstrap", key)
}

// addAdmin also creates or enables the default workspace, which is the admin's home.
func (s *store) addAdmin(u *user, keyName, key string) error {
	if err := s.exec("INSERT INTO iam_workspaces VALUES ($1, 'Default', TRUE, $2) ON CONFLICT (id) DO UPDATE SET enabled = TRUE",
		iam.DefaultWorkspace, toMillis(s.now)); err != nil {
		return err
	}
	u.Workspace, u.Roles, u.Enabled = iam.DefaultWorkspace, []string{roleAdmin}, true
	if err := s.insertUser(u); err != nil {
		return err
	}
	return s.insertKey(&apiKey{UserID: u.ID, Name: keyName}, key)
}

// bootstrapFirstCaller refuses alike whatever the cause, so a stranger learns nothing.
func (r *Regime) bootstrapFirstCaller(ctx context.Context, c *call) error {
	stillOpen := func(s *store) error {
		st, err := s.state()
		if err == nil && (st.bootstrapHash != "" || !r.cfg.FirstCaller) {
			return authFailure("bootstrap is done, or is not open to callers")
		}
		return err
	}
	// Anyone may call, so a refusal must not take the writers' turn.
	if err := stillOpen(r.read(ctx)); err != nil {
		return err
	}
	return r.change(ctx, func(s *store) error {
		if err := stillOpen(s); err != nil {
			return err
		}
		c.answer.BootstrapUserID, c.answer.BootstrapAPIKey = bootstrapUsername, newKey()
		return s.bootstrap(c.answer.BootstrapAPIKey)
	})
}

// Recover is the way back in for an operator who has the database and no admin's
// credential. It adds a new admin, and returns their id and API key. It changes
// no other user, and the regime may be running.
func Recover(ctx context.Context, location string) (userID, key string, err error) {
	if _, err := os.Stat(location); err != nil && !database.IsPostgres(location) {
		// A mistyped URL may hold a password, so the location is not quoted.
		return "", "", errors.New("there is no SQLite file at that path, and it is no postgres:// URL: name the iam component's database")
	}
	r, err := open(ctx, Config{Database: location})
	if err != nil {
		return "", "", err
	}
	admin, key := &user{Username: "recovery", Name: "Recovery administrator"}, newKey()
	err = r.change(ctx, func(s *store) error {
		if st, err := s.state(); err != nil || st.bootstrapHash == "" {
			return errors.Join(err, errors.New("the database was never bootstrapped: start the iam component, or name its database"))
		}
		for n := 2; ; n++ {
			switch taken, err := s.userByUsername(admin.Username); {
			case err != nil:
				return err
			case taken == nil:
				return s.addAdmin(admin, "recovery", key)
			}
			admin.Username = fmt.Sprintf("recovery-%d", n)
		}
	})
	if err = errors.Join(err, r.db.Close()); err != nil {
		return "", "", err
	}
	return admin.ID, key, nil
}
