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
ALTER TABLE quarters ALTER id TYPE text COLLATE "C";
CREATE INDEX ON quarters (rule_id, id);

-- For the reading routes. A row's place in time is an id without the six digits of its era.

CREATE INDEX ON subjects (id);
CREATE INDEX ON applications (id);
CREATE INDEX ON rules (id);

CREATE INDEX ON media (id);
CREATE INDEX ON media ((left(id, 14) || right(id, 12)) COLLATE "C");
CREATE INDEX ON media (md5(record ->> 'md5'));
CREATE INDEX ON media (md5(record -> 'metadata' ->> 'filename'));
CREATE INDEX ON media (md5(record -> 'metadata' ->> 'external_media_id'));
CREATE INDEX ON media (md5(record -> 'metadata' ->> 'domain_unit'));

DROP INDEX associations_media_id_idx;
CREATE INDEX ON associations (media_id, id);
CREATE INDEX ON associations
    ((left(record ->> 'revision', 14) || right(record ->> 'revision', 12)) COLLATE "C");
CREATE INDEX ON associations
    (subject_uid, (left(record ->> 'revision', 14) || right(record ->> 'revision', 12)) COLLATE "C");
CREATE INDEX ON associations
    (subject_uid, (left(record ->> 'revision', 14) || right(record ->> 'revision', 12)) COLLATE "C")
    WHERE consensus IS NOT NULL;
CREATE INDEX ON associations
    (subject_uid, probability, (left(record ->> 'revision', 14) || right(record ->> 'revision', 12)) COLLATE "C");

DROP INDEX detections_media_id_idx;
CREATE INDEX ON detections (media_id, id);
CREATE INDEX ON detections (subject_uid, (left(id, 14) || right(id, 12)) COLLATE "C");
CREATE INDEX ON detections (subject_uid, (left(id, 14) || right(id, 12)) COLLATE "C")
    WHERE record ->> 'model_id' IS NULL;
CREATE INDEX ON detections ((record ->> 'app_id'), (left(id, 14) || right(id, 12)) COLLATE "C");

CREATE INDEX ON occurrences (media_id, id);
CREATE INDEX ON occurrences ((left(id, 14) || right(id, 12)) COLLATE "C");
CREATE INDEX ON occurrences (gateway_id, (left(id, 14) || right(id, 12)) COLLATE "C");
CREATE INDEX ON occurrences (rule_id, (left(id, 14) || right(id, 12)) COLLATE "C");
CREATE INDEX ON occurrences (input_subject, (left(id, 14) || right(id, 12)) COLLATE "C");
CREATE INDEX ON occurrences (verdict, (left(id, 14) || right(id, 12)) COLLATE "C")
    WHERE verdict <> 'pass';
