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

INSERT INTO subscriptions (workspace, id, owner, expires_ms, terms)
SELECT workspace, id, owner, expires_ms, terms FROM old_subscriptions ORDER BY rowid;

INSERT INTO queues
SELECT workspace, id, terms ->> 'topic', last_event, depth, dropped, dropped_told, dropped_confirmed,
    taken_through, leased_until_ms
FROM old_subscriptions JOIN old_spaces USING (workspace) WHERE terms ->> 'delivery' != 'stream';

-- Queues held copies. `format.rs` fills `held`.
INSERT OR IGNORE INTO events SELECT workspace, id, event ->> 'name', event FROM old_queued;

UPDATE origin SET is_migrated = 1;
