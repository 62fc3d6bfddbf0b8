-- +goose Up

-- One row. Every transaction that writes starts by updating it, so writers take turns.
CREATE TABLE iam_state (
  changes        BIGINT NOT NULL,
  namespace      TEXT   NOT NULL,
  bootstrap_hash TEXT   NOT NULL -- empty until bootstrapped
);
INSERT INTO iam_state VALUES (0, '', '');

CREATE TABLE iam_workspaces (
  id         TEXT    PRIMARY KEY,
  name       TEXT    NOT NULL,
  enabled    BOOLEAN NOT NULL,
  created_ms BIGINT  NOT NULL
);

-- Rows outlive their users, so that no id is ever given twice.
CREATE TABLE iam_usernames (
  username_key TEXT   PRIMARY KEY,
  uses         BIGINT NOT NULL
);

CREATE TABLE iam_users (
  id                   TEXT    PRIMARY KEY,
  username             TEXT    NOT NULL,
  username_key         TEXT    NOT NULL UNIQUE,
  workspace            TEXT    NOT NULL,
  created_ms           BIGINT  NOT NULL,
  name                 TEXT    NOT NULL DEFAULT '',
  email                TEXT    UNIQUE,
  roles                TEXT    NOT NULL DEFAULT '',
  enabled              BOOLEAN NOT NULL DEFAULT FALSE,
  own_workspace_only   BOOLEAN NOT NULL DEFAULT FALSE,
  unlimited_admin      BOOLEAN NOT NULL DEFAULT FALSE,
  password_hash        TEXT    NOT NULL DEFAULT '',
  must_change_password BOOLEAN NOT NULL DEFAULT FALSE,
  login_epoch          BIGINT  NOT NULL DEFAULT 0,
  kept_login           TEXT    NOT NULL DEFAULT ''
);
CREATE INDEX iam_users_by_workspace ON iam_users (workspace, username_key);
CREATE INDEX iam_users_admins ON iam_users (id) WHERE unlimited_admin;

CREATE TABLE iam_api_keys (
  id         TEXT   PRIMARY KEY,
  hash       TEXT   NOT NULL UNIQUE,
  user_id    TEXT   NOT NULL,
  name       TEXT   NOT NULL,
  prefix     TEXT   NOT NULL,
  created_ms BIGINT NOT NULL,
  expires_ms BIGINT NOT NULL -- 0 for never
);
CREATE INDEX iam_api_keys_by_user ON iam_api_keys (user_id);

CREATE TABLE iam_signing_keys (
  id         TEXT   PRIMARY KEY,
  public_key TEXT   NOT NULL,
  seed       TEXT   NOT NULL, -- erased on rotation
  retired_ms BIGINT NOT NULL  -- 0 for the current key
);

CREATE TABLE iam_logouts (
  token_id TEXT   PRIMARY KEY,
  until_ms BIGINT NOT NULL
);

-- Who has acted as a local user on another authenticator's word.
CREATE TABLE iam_links (
  sub     TEXT NOT NULL,
  idp     TEXT NOT NULL,
  user_id TEXT NOT NULL,
  PRIMARY KEY (sub, idp, user_id)
);
CREATE INDEX iam_links_by_user ON iam_links (user_id);

-- Revocations that were committed here, and that the mesh may not have yet.
CREATE TABLE iam_outbox (
  id        TEXT   PRIMARY KEY,
  kind      TEXT   NOT NULL,
  name      TEXT   NOT NULL,
  idp       TEXT   NOT NULL,
  queued_ms BIGINT NOT NULL
);
