-- Created in a schema named after the tenant. `record` is the JSON of the MQTT event; the other
-- columns are there to be queried.

CREATE TABLE format (version integer NOT NULL);
INSERT INTO format VALUES (1);

CREATE TABLE receivers (
    receiver_id text PRIMARY KEY,
    seen_at timestamptz NOT NULL
);

CREATE TABLE gateways (
    gateway_id text PRIMARY KEY,
    record jsonb NOT NULL,
    -- When it last got something new to be sent down.
    news_at timestamptz
);

CREATE TABLE subjects (
    gateway_id text,
    id text,
    record jsonb NOT NULL,
    PRIMARY KEY (gateway_id, id)
);

CREATE TABLE applications (LIKE subjects INCLUDING ALL);

CREATE TABLE feedback (LIKE subjects INCLUDING ALL);

CREATE TABLE media (
    LIKE subjects INCLUDING ALL,
    created_at timestamptz GENERATED ALWAYS AS (to_timestamp((record -> 'created_at')::float8)) STORED,
    -- Null until the bytes have arrived.
    object_key text
);
CREATE INDEX ON media (created_at);

CREATE TABLE associations (
    LIKE subjects INCLUDING ALL,
    media_id text GENERATED ALWAYS AS (record ->> 'media_id') STORED,
    subject_uid text GENERATED ALWAYS AS (record ->> 'subject_uid') STORED,
    probability float8 GENERATED ALWAYS AS ((record -> 'probability')::float8) STORED,
    consensus text GENERATED ALWAYS AS (record ->> 'consensus') STORED,
    updated_at timestamptz GENERATED ALWAYS AS (to_timestamp((record -> 'updated_at')::float8)) STORED
);
CREATE INDEX ON associations (subject_uid, updated_at);
CREATE INDEX ON associations (media_id);

CREATE TABLE detections (
    LIKE subjects INCLUDING ALL,
    media_id text GENERATED ALWAYS AS (record ->> 'media_id') STORED,
    subject_uid text GENERATED ALWAYS AS (record ->> 'subject_uid') STORED,
    probability float8 GENERATED ALWAYS AS ((record -> 'probability')::float8) STORED,
    created_at timestamptz GENERATED ALWAYS AS (to_timestamp((record -> 'created_at')::float8)) STORED
);
CREATE INDEX ON detections (subject_uid, created_at);
CREATE INDEX ON detections (media_id);
