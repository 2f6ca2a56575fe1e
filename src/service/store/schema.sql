-- Format 2. A row with a `workspace` goes with that workspace; '' is the one with no name.
CREATE TABLE spaces (
    workspace       TEXT PRIMARY KEY,
    generation      TEXT NOT NULL,
    revision        INTEGER NOT NULL DEFAULT 0,
    last_entry      INTEGER NOT NULL DEFAULT 0,
    last_event      INTEGER NOT NULL DEFAULT 0,
    -- The events up to this one have left the log, and are kept only while a queue holds them.
    trimmed_through INTEGER NOT NULL DEFAULT 0,
    -- JSON: the position in the topic, and the replicas that were live.
    place           TEXT NOT NULL DEFAULT '{}'
) STRICT;

-- Outlives a workspace, so that its next incarnation gives out no number a second time.
CREATE TABLE former_spaces (
    workspace  TEXT PRIMARY KEY,
    revision   INTEGER NOT NULL,
    last_event INTEGER NOT NULL
) STRICT;

-- The workspaces' topics that the service has created. It deletes no others.
CREATE TABLE created_topics (
    topic TEXT PRIMARY KEY
) STRICT;

-- `sensor` is '' for an app key. A row outlives its override, so that a replica that was away
-- hears of the deletion.
CREATE TABLE overrides (
    number          INTEGER PRIMARY KEY,
    workspace       TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    sensor          TEXT NOT NULL,
    name            TEXT NOT NULL,
    value           TEXT,
    -- For one that has an audience, the value is JSON that has its end too, and the end here is 0.
    temporary_value TEXT,
    temporary_until INTEGER,
    -- The revision that last deleted the override; 0 if a deletion found none here.
    deleted_in      INTEGER,
    -- JSON: the generation, partition and offset of the record that last set or deleted each layer.
    stamp           TEXT,
    temporary_stamp TEXT,
    UNIQUE (workspace, sensor, name)
) STRICT;
CREATE INDEX deletions ON overrides (workspace, deleted_in) WHERE value IS NULL;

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

CREATE TABLE history (
    workspace    TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    entry        INTEGER NOT NULL,
    revision     INTEGER,
    time_ms      INTEGER NOT NULL,
    author       TEXT,
    message      TEXT,
    reference    TEXT,
    -- partition:offset
    record       TEXT,
    status       TEXT NOT NULL,
    error        TEXT,
    change_count INTEGER NOT NULL,
    PRIMARY KEY (workspace, entry)
) STRICT;
CREATE INDEX history_by_reference ON history (workspace, reference, entry);
CREATE INDEX history_by_revision ON history (workspace, revision, entry);

CREATE TABLE changes (
    workspace TEXT NOT NULL,
    entry     INTEGER NOT NULL,
    number    INTEGER NOT NULL,
    -- JSON: the key, and its old and new values.
    change    TEXT NOT NULL,
    PRIMARY KEY (workspace, entry, number),
    FOREIGN KEY (workspace, entry) REFERENCES history ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

-- Those that run, and the latest that have ended.
CREATE TABLE trials (
    workspace TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    -- The revision that began it.
    id        INTEGER NOT NULL,
    -- JSON: what the API shows.
    trial     TEXT NOT NULL,
    -- JSON: its keys and what has been found; `null` once it has ended.
    run       TEXT NOT NULL,
    PRIMARY KEY (workspace, id)
) STRICT;

-- What upstream's status route reports. Only the workspace with no name has it.
CREATE TABLE submissions (
    number    INTEGER PRIMARY KEY,
    reference TEXT NOT NULL UNIQUE,
    time_ms   INTEGER NOT NULL,
    status    TEXT NOT NULL,
    error     TEXT,
    config    TEXT
) STRICT;

CREATE TABLE events (
    workspace TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    id        INTEGER NOT NULL,
    name      TEXT NOT NULL,
    event     TEXT NOT NULL,
    PRIMARY KEY (workspace, id)
) STRICT, WITHOUT ROWID;

CREATE TABLE subscriptions (
    number     INTEGER PRIMARY KEY,
    workspace  TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    id         TEXT NOT NULL,
    owner      TEXT,
    expires_ms INTEGER,
    -- JSON: what was fixed when it was made.
    terms      TEXT NOT NULL,
    UNIQUE (workspace, id),
    FOREIGN KEY (workspace, owner) REFERENCES subscriptions (workspace, id) ON DELETE CASCADE
) STRICT;
CREATE INDEX expiring ON subscriptions (workspace, expires_ms) WHERE expires_ms IS NOT NULL;

-- The place in the log of each subscription that is not a stream.
CREATE TABLE queues (
    workspace         TEXT NOT NULL,
    subscription      TEXT NOT NULL,
    -- Null unless it is forwarded.
    topic             TEXT,
    -- The last event that has been compared with its patterns. Later ones stay until they are.
    matched_through   INTEGER NOT NULL,
    depth             INTEGER NOT NULL DEFAULT 0,
    -- Of all that were dropped: how many the last batch told of, and how many a confirmed one did.
    dropped           INTEGER NOT NULL DEFAULT 0,
    dropped_told      INTEGER NOT NULL DEFAULT 0,
    dropped_confirmed INTEGER NOT NULL DEFAULT 0,
    taken_through     INTEGER NOT NULL DEFAULT 0,
    leased_until_ms   INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (workspace, subscription),
    FOREIGN KEY (workspace, subscription) REFERENCES subscriptions (workspace, id) ON DELETE CASCADE
) STRICT, WITHOUT ROWID;
CREATE INDEX queues_by_place ON queues (workspace, matched_through);

-- The queues whose events are posted to a URL. Both the URL and the key for signing are secrets.
CREATE TABLE webhooks (
    workspace    TEXT NOT NULL,
    subscription TEXT NOT NULL,
    url          TEXT NOT NULL,
    secret       TEXT NOT NULL,
    PRIMARY KEY (workspace, subscription),
    FOREIGN KEY (workspace, subscription) REFERENCES queues ON DELETE CASCADE
) STRICT, WITHOUT ROWID;

-- Which of the 1,024 events from the id `block * 1024` on a queue holds.
CREATE TABLE held (
    workspace    TEXT NOT NULL,
    subscription TEXT NOT NULL,
    block        INTEGER NOT NULL,
    -- One hexadecimal digit for each 4 events, the earliest in its lowest bit. Zeros at the end are
    -- left out, and so is a row with no other digit.
    bits         TEXT NOT NULL,
    PRIMARY KEY (workspace, subscription, block),
    FOREIGN KEY (workspace, subscription) REFERENCES queues ON DELETE CASCADE
) STRICT, WITHOUT ROWID;
CREATE INDEX held_by_block ON held (workspace, block);

-- Events that have left the log, and are to be deleted unless a queue holds them.
CREATE TABLE unswept (
    workspace   TEXT NOT NULL REFERENCES spaces ON DELETE CASCADE,
    first_event INTEGER NOT NULL,
    last_event  INTEGER NOT NULL,
    PRIMARY KEY (workspace, first_event)
) STRICT, WITHOUT ROWID;

-- One row, which alone stays out of the state topic: how this file stands to that topic.
CREATE TABLE origin (
    -- Random. A file that is filled from the topic takes the topic's.
    state       TEXT NOT NULL,
    -- The state began in a database of format 1.
    is_migrated INTEGER NOT NULL DEFAULT 0,
    -- JSON: the last commit that the file holds. Null if it has never used the topic.
    head        TEXT,
    head_offset INTEGER
) STRICT;
INSERT INTO origin (state) VALUES (lower(hex(randomblob(8))));
