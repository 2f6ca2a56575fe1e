-- Fills the tables of format 2 from those of format 1, which have been renamed to old_*.

-- Format 1 has no stamps, which a `place` without `log` says.
INSERT INTO spaces
SELECT workspace, generation, revision, last_entry, last_event,
    coalesce((SELECT min(id) - 1 FROM old_events WHERE workspace = old_spaces.workspace), last_event),
    json_remove(place, '$.log')
FROM old_spaces;

-- Format 1 kept no revision of a deleted workspace. Nearly every revision has made an event.
INSERT INTO former_spaces SELECT workspace, last_event, last_event FROM old_former_spaces;

INSERT INTO overrides (workspace, sensor, name, value, temporary_value, temporary_until, deleted_in)
SELECT workspace, sensor, name, value, temporary_value, temporary_until, deleted_in
FROM old_overrides ORDER BY rowid;

INSERT INTO history SELECT * FROM old_history;
INSERT INTO changes SELECT * FROM old_changes;
INSERT INTO submissions SELECT * FROM old_submissions;
INSERT INTO events SELECT * FROM old_events;

-- Queues held copies. Which events they turned away is not known, so later ones begin a new span.
INSERT INTO subscriptions
SELECT NULL, *, (SELECT last_event FROM old_spaces WHERE workspace = old_subscriptions.workspace)
FROM old_subscriptions ORDER BY rowid;

INSERT OR IGNORE INTO events SELECT workspace, id, event ->> 'name', event FROM old_queued;

-- One span for each run of consecutive ids.
INSERT INTO spans
SELECT workspace, subscription, min(id), min(id), max(id)
FROM (
    SELECT workspace, subscription, id,
        id - row_number() OVER (PARTITION BY workspace, subscription ORDER BY id) AS run
    FROM old_queued
)
GROUP BY workspace, subscription, run;

UPDATE origin SET is_migrated = 1;
