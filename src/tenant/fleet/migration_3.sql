-- From format 2 to format 3.

CREATE TABLE rules (LIKE subjects INCLUDING ALL);

CREATE TABLE occurrences (
    LIKE subjects INCLUDING ALL,
    media_id text GENERATED ALWAYS AS (record ->> 'media_id') STORED,
    rule_id text GENERATED ALWAYS AS (record ->> 'rule_id') STORED,
    input_subject text GENERATED ALWAYS AS (record ->> 'input_subject') STORED,
    direction text GENERATED ALWAYS AS (record ->> 'direction') STORED,
    verdict text GENERATED ALWAYS AS (record ->> 'verdict') STORED,
    started_at timestamptz GENERATED ALWAYS AS (to_timestamp((record -> 'started_at')::float8)) STORED,
    ended_at timestamptz GENERATED ALWAYS AS (to_timestamp((record ->> 'ended_at')::float8)) STORED
);
CREATE INDEX ON occurrences (rule_id, started_at);
CREATE INDEX ON occurrences (media_id);

-- A rule's totals by the quarter of an hour. One quarter may have several rows, which add up.
CREATE TABLE quarters (
    LIKE subjects INCLUDING ALL,
    rule_id text GENERATED ALWAYS AS (record ->> 'rule_id') STORED,
    start timestamptz GENERATED ALWAYS AS (to_timestamp((record -> 'start')::float8)) STORED,
    total bigint GENERATED ALWAYS AS ((record -> 'totals' -> 'total')::bigint) STORED,
    forward bigint GENERATED ALWAYS AS ((record -> 'totals' -> 'forward')::bigint) STORED,
    backward bigint GENERATED ALWAYS AS ((record -> 'totals' -> 'backward')::bigint) STORED,
    pass bigint GENERATED ALWAYS AS ((record -> 'totals' -> 'pass')::bigint) STORED,
    fail bigint GENERATED ALWAYS AS ((record -> 'totals' -> 'fail')::bigint) STORED,
    error bigint GENERATED ALWAYS AS ((record -> 'totals' -> 'error')::bigint) STORED
);
CREATE INDEX ON quarters (rule_id, start);
