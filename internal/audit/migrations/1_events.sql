-- A released migration never changes: add the next one. Each must run on SQLite
-- and on PostgreSQL. Text that users choose is searched by its digest, since
-- PostgreSQL's TEXT cannot hold every string.

-- +goose Up
CREATE TABLE audit_events (
  namespace  TEXT   NOT NULL,
  time_us    BIGINT NOT NULL,
  id         TEXT   NOT NULL,
  kind       TEXT   NOT NULL,
  request_key TEXT  NOT NULL,
  task_key   TEXT   NOT NULL, -- '' for none, as are the next two
  user_key   TEXT   NOT NULL,
  target_key TEXT   NOT NULL,
  event      BYTEA  NOT NULL, -- JSON, as it is exported
  PRIMARY KEY (namespace, time_us, id)
);
CREATE INDEX audit_by_request ON audit_events (namespace, request_key);
CREATE INDEX audit_by_task ON audit_events (namespace, task_key) WHERE task_key <> '';
CREATE INDEX audit_by_user ON audit_events (namespace, user_key, time_us) WHERE user_key <> '';
CREATE INDEX audit_by_target ON audit_events (namespace, target_key, time_us) WHERE target_key <> '';
