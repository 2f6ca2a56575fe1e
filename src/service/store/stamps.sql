-- Optional parts of format 1, added when a database is opened.

-- JSON: the generation, partition and offset of the record that last set or deleted each layer.
ALTER TABLE overrides ADD COLUMN stamp TEXT;
ALTER TABLE overrides ADD COLUMN temporary_stamp TEXT;

-- The latest updates, which are not applied again if the topic repeats them.
CREATE TABLE recent_updates (
    workspace     TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    number        INTEGER NOT NULL,
    id            INTEGER NOT NULL,
    generation    INTEGER NOT NULL,
    record_offset INTEGER NOT NULL,
    time_ms       INTEGER NOT NULL,
    PRIMARY KEY (workspace, number)
) STRICT, WITHOUT ROWID;
