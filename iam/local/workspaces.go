package local

import (
	"cmp"
	"context"
	"time"

	"github.com/trustmesh/trustmesh/iam"
	"github.com/trustmesh/trustmesh/trustcard"
)

type workspace struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Enabled bool      `json:"enabled"`
	Created time.Time `json:"created"`
}

const selectWorkspaces = "SELECT id, name, enabled, created_ms FROM iam_workspaces "

func scanWorkspace(row scanner) (*workspace, error) {
	var w workspace
	var created int64
	err := row.Scan(&w.ID, &w.Name, &w.Enabled, &created)
	w.Created = fromMillis(created)
	return &w, err
}

func (s *store) workspace(id string) (*workspace, error) {
	if !storable(id) {
		return nil, nil
	}
	return one(s, scanWorkspace, selectWorkspaces+"WHERE id = $1", id)
}

func (s *store) mustWorkspace(id string) (*workspace, error) {
	w, err := s.workspace(id)
	if err == nil && w == nil {
		err = iam.Errorf(iam.NotFound, "there is no workspace %.80q: see list-workspaces", id)
	}
	return w, err
}

func (s *store) saveWorkspace(w *workspace) error {
	return s.exec("INSERT INTO iam_workspaces VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO UPDATE SET name = $2, enabled = $3",
		w.ID, w.Name, w.Enabled, toMillis(w.Created))
}

type workspaceInput struct {
	ID      string  `json:"id"`
	Name    *string `json:"name"`
	Enabled *bool   `json:"enabled"`
}

func (c *call) workspaceInput() (workspaceInput, error) {
	in, err := decodeRecord[workspaceInput]("workspace_record", c.WorkspaceRecord, "id", "name", "enabled", "created")
	if err != nil {
		return in, err
	}
	if _, err := trustcard.NewComponent(trustcard.Agent, in.ID); err != nil {
		return in, iam.Errorf(iam.InvalidArgument, "workspace_record.id is named like a component: %v", err)
	}
	if c.Workspace != "" && c.Workspace != in.ID {
		// The gateway authorised only one of them.
		return in, iam.Errorf(iam.InvalidArgument, "workspace and workspace_record.id differ: leave workspace out")
	}
	return in, nil
}

func (in workspaceInput) apply(w *workspace) error {
	set(&w.Name, in.Name)
	set(&w.Enabled, in.Enabled)
	return checkText("workspace_record.name", w.Name)
}

func (r *Regime) createWorkspace(ctx context.Context, c *call) error {
	in, err := c.workspaceInput()
	if err != nil {
		return err
	}
	return r.changeAs(ctx, c, func(s *store) error {
		switch other, err := s.workspace(in.ID); {
		case err != nil:
			return err
		case other != nil:
			return iam.Errorf(iam.Duplicate, "the workspace %s exists", in.ID)
		}
		switch n, err := s.count("SELECT count(*) FROM iam_workspaces"); {
		case err != nil:
			return err
		case n >= maxWorkspaces:
			return iam.Errorf(iam.NotPermitted, "there are %d workspaces, which is the limit: reuse one", n)
		}
		c.answer.Workspace = &workspace{ID: in.ID, Name: in.ID, Enabled: true, Created: s.now}
		if err := in.apply(c.answer.Workspace); err != nil {
			return err
		}
		return s.saveWorkspace(c.answer.Workspace)
	})
}

func (r *Regime) getWorkspace(ctx context.Context, c *call) error {
	in, err := c.workspaceInput()
	if err != nil {
		return err
	}
	return r.readAs(ctx, c, func(s *store) (err error) {
		c.answer.Workspace, err = s.mustWorkspace(in.ID)
		return err
	})
}

func (r *Regime) listWorkspaces(ctx context.Context, c *call) error {
	return r.readAs(ctx, c, func(s *store) (err error) {
		c.answer.Workspaces, err = all(s, scanWorkspace, selectWorkspaces+"ORDER BY id")
		return err
	})
}

func (r *Regime) updateWorkspace(ctx context.Context, c *call) error {
	in, err := c.workspaceInput()
	if err != nil {
		return err
	}
	return r.changeWorkspace(ctx, c, in)
}

func (r *Regime) disableWorkspace(ctx context.Context, c *call) error {
	in, err := c.workspaceInput()
	if err != nil {
		return err
	}
	return r.changeWorkspace(ctx, c, workspaceInput{ID: in.ID, Enabled: new(false)})
}

func (r *Regime) changeWorkspace(ctx context.Context, c *call, in workspaceInput) error {
	return r.changeAs(ctx, c, func(s *store) error {
		w, err := s.mustWorkspace(in.ID)
		if err != nil {
			return err
		}
		wasEnabled := w.Enabled
		c.answer.Workspace = w
		if err := cmp.Or(in.apply(w), s.keepingAnAdmin(func() error { return s.saveWorkspace(w) })); err != nil || w.Enabled || !wasEnabled {
			return err
		}
		users, err := all(s, scanUser, selectUsers+"u.workspace = $1", w.ID)
		for _, u := range users {
			if err := s.endCredentials(u); err != nil {
				return err
			}
		}
		return err
	})
}
