-- From format 4 to format 5. A picture knows its camera, and an association repeats that and the time taken.

UPDATE media SET record = record || jsonb_build_object('input_subject', first.subject_uid)
FROM (
    SELECT DISTINCT ON (media_id) media_id, subject_uid FROM associations
    WHERE probability = 0.99 AND consensus IS NULL AND record ->> 'app_data' IS NULL AND record ->> 'focus' IS NULL
    ORDER BY media_id, record ->> 'revision'
) first
WHERE media.id = first.media_id;

UPDATE associations SET record = associations.record || jsonb_strip_nulls(jsonb_build_object(
    'input_subject', media.record -> 'input_subject',
    'taken_at', coalesce(nullif(media.record -> 'metadata' -> 'media_timestamp', 'null'), media.record -> 'created_at')
))
FROM media WHERE media.id = associations.media_id;

-- `place_taken` has 14 digits of microseconds and 12 of the id's hash.
ALTER TABLE associations
    ADD input_subject text GENERATED ALWAYS AS (record ->> 'input_subject') STORED,
    ADD taken_at timestamptz GENERATED ALWAYS AS (to_timestamp((record ->> 'taken_at')::float8)) STORED,
    ADD place_taken text COLLATE "C" GENERATED ALWAYS AS (
        coalesce(lpad(to_hex(round((record ->> 'taken_at')::numeric * 1000000)::bigint), 14, '0'), left(id, 14))
        || left(md5(id), 12)
    ) STORED;
CREATE INDEX ON associations (place_taken);
CREATE INDEX ON associations (subject_uid, place_taken);
CREATE INDEX ON associations (input_subject, subject_uid, place_taken);

-- The applications and rules that gateways have deleted, so that history has their names.
CREATE TABLE deleted (
    kind text,
    gateway_id text,
    id text,
    record jsonb NOT NULL,
    deleted_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (kind, gateway_id, id)
);
