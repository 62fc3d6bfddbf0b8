-- A released migration never changes: add the next one. Each must run on SQLite
-- and on PostgreSQL. Names are kept only in BYTEA columns or as a digest, since
-- PostgreSQL's TEXT cannot hold every string.

-- +goose Up
CREATE TABLE revocation_lists (
  namespace TEXT   NOT NULL PRIMARY KEY,
  version   BIGINT NOT NULL
);

CREATE TABLE revocations (
  namespace TEXT   NOT NULL,
  entry_key TEXT   NOT NULL, -- a digest of kind, name and idp
  kind      TEXT   NOT NULL,
  until_ms  BIGINT NOT NULL, -- the largest BIGINT for an entry that stays until lifted
  entry     BYTEA  NOT NULL, -- JSON, as it is published
  PRIMARY KEY (namespace, entry_key)
);

CREATE INDEX revocations_by_end ON revocations (namespace, until_ms, kind);
