-- From format 3 to format 4. An occurrence may have no media, so it is found by its own serial.

ALTER TABLE occurrences ADD part_id text GENERATED ALWAYS AS (record ->> 'part_id') STORED;
CREATE INDEX ON occurrences (md5(record ->> 'external_media_id'));
