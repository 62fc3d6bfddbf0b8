-- A released migration never changes: add the next one. Each must run on SQLite
-- and on PostgreSQL. Text that users choose is kept only in BYTEA columns or as
-- a digest, since PostgreSQL's TEXT cannot hold every string.

-- +goose Up
CREATE TABLE tasks (
  namespace    TEXT   NOT NULL,
  id           TEXT   NOT NULL,
  agent        TEXT   NOT NULL,
  workspace    TEXT   NOT NULL,
  owner_key    TEXT   NOT NULL,
  context_key  TEXT   NOT NULL,
  state        TEXT   NOT NULL,
  created_ms   BIGINT NOT NULL,
  updated_ms   BIGINT NOT NULL,
  revision     BIGINT NOT NULL,
  runner       TEXT   NOT NULL, -- the gateway replica that follows the task, or '' once it has settled
  turn         BYTEA  NOT NULL, -- JSON: the owner's claims, and how to reach the task
  task         BYTEA  NOT NULL, -- A2A 1.0 JSON, without artifacts
  artifacts    BYTEA  NOT NULL, -- A2A 1.0 JSON of a task that has only them
  signed_reply BYTEA  NOT NULL, -- the bytes that the receipt covers
  PRIMARY KEY (namespace, id)
);
CREATE INDEX tasks_by_owner ON tasks (namespace, owner_key, workspace, updated_ms, id);
CREATE INDEX tasks_by_time ON tasks (namespace, updated_ms, id);
CREATE INDEX tasks_by_context ON tasks (namespace, context_key);
CREATE INDEX tasks_running ON tasks (namespace, runner) WHERE runner <> '';

CREATE TABLE task_contexts (
  namespace   TEXT   NOT NULL,
  context_key TEXT   NOT NULL,
  owner_key   TEXT   NOT NULL,
  used_ms     BIGINT NOT NULL,
  PRIMARY KEY (namespace, context_key)
);
CREATE INDEX task_contexts_by_time ON task_contexts (namespace, used_ms);

CREATE TABLE task_runners (
  namespace TEXT   NOT NULL,
  runner    TEXT   NOT NULL,
  lapses_at BIGINT NOT NULL,
  PRIMARY KEY (namespace, runner)
);

CREATE TABLE gateway_keys (
  namespace  TEXT   NOT NULL,
  gateway    TEXT   NOT NULL,
  public_key BYTEA  NOT NULL, -- an uncompressed P-256 point
  lapses_at  BIGINT NOT NULL,
  PRIMARY KEY (namespace, gateway, public_key)
);
