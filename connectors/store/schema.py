"""The database's layout. Users query the views, whose columns are public; the tables may change with the format.

Keys begin with the time, so that a closing appends to a few pages where a key that began with the meter would rewrite
one page a meter. `slot_times` and `issues` list the times, which turns one meter's history into point look-ups.
"""

APPLICATION_ID = 0x4D434153  # "MCAS"

_FORMAT_1 = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE counts (name TEXT PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE journal (seq INTEGER PRIMARY KEY, clock_s REAL NOT NULL, entry BLOB NOT NULL);

CREATE TABLE meters (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    last_slot_s INTEGER,
    last_issued_s INTEGER,
    derived INTEGER NOT NULL DEFAULT 0  -- 1 while its load is worked out from other meters'
);
CREATE TABLE slot_times (start_s INTEGER PRIMARY KEY, step_s INTEGER NOT NULL);
CREATE TABLE slots (
    start_s INTEGER, meter INTEGER, kw REAL, quality INTEGER NOT NULL,
    imported INTEGER NOT NULL DEFAULT 0,  -- 0 for a live reading, else its `Grade`
    PRIMARY KEY (start_s, meter)
) WITHOUT ROWID;
CREATE TABLE sensors (
    start_s INTEGER, meter TEXT, kind TEXT, value REAL, PRIMARY KEY (start_s, meter, kind)
) WITHOUT ROWID;
CREATE TABLE weather (
    time_s REAL, site TEXT, temperature REAL, humidity REAL, wind_speed REAL, solar REAL, PRIMARY KEY (time_s, site)
) WITHOUT ROWID;

CREATE TABLE issues (issued_s INTEGER PRIMARY KEY, step_s INTEGER NOT NULL, model TEXT NOT NULL);
CREATE TABLE forecasts (
    issued_s INTEGER NOT NULL,
    meter INTEGER NOT NULL,
    reasons TEXT NOT NULL,  -- a JSON object
    kw TEXT NOT NULL,       -- JSON: for each lead, the mean and the seven quantiles
    UNIQUE (issued_s, meter)
);

CREATE TABLE bid_days (
    issued_s INTEGER NOT NULL, start_s INTEGER NOT NULL, step_s INTEGER NOT NULL,
    terms TEXT NOT NULL,  -- a JSON object
    day TEXT PRIMARY KEY, late INTEGER NOT NULL
) WITHOUT ROWID;
CREATE TABLE bids (
    day TEXT NOT NULL,
    meter INTEGER NOT NULL,
    figures TEXT NOT NULL,  -- JSON: for each slot, those of `Terms.figures`
    UNIQUE (day, meter)
);

CREATE TABLE rejections (
    meter TEXT, reason TEXT, count INTEGER NOT NULL, last_s REAL NOT NULL, PRIMARY KEY (meter, reason)
) WITHOUT ROWID;
CREATE TABLE warnings (meter TEXT NOT NULL, text TEXT NOT NULL, last_s REAL NOT NULL, UNIQUE (meter, text));

CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, clock_s INTEGER NOT NULL, batch BLOB NOT NULL);
CREATE TABLE sinks (name TEXT PRIMARY KEY, settled INTEGER NOT NULL) WITHOUT ROWID;

CREATE VIEW load (meter, time, kw, quality) AS
SELECT m.name, strftime('%Y-%m-%dT%H:%M:%SZ', t.start_s, 'unixepoch'), s.kw,
       CASE s.quality WHEN 0 THEN 'unknown' WHEN 2 THEN 'measured' ELSE 'estimated' END
FROM slot_times t CROSS JOIN meters m CROSS JOIN slots s ON s.start_s = t.start_s AND s.meter = m.id;

CREATE VIEW load_forecast (meter, issued, time, lead, mean, q05, q10, q25, q50, q75, q90, q95) AS
SELECT m.name, strftime('%Y-%m-%dT%H:%M:%SZ', i.issued_s, 'unixepoch'),
       strftime('%Y-%m-%dT%H:%M:%SZ', i.issued_s + lead.key * i.step_s, 'unixepoch'), lead.key + 1,
       {", ".join(f"json_extract(lead.value, '$[{column}]')" for column in range(8))}
FROM issues i CROSS JOIN meters m CROSS JOIN forecasts f ON f.issued_s = i.issued_s AND f.meter = m.id
CROSS JOIN json_each(f.kw) lead;

CREATE VIEW load_model (meter, issued, model, reasons) AS
SELECT m.name, strftime('%Y-%m-%dT%H:%M:%SZ', i.issued_s, 'unixepoch'), i.model, f.reasons
FROM issues i CROSS JOIN meters m CROSS JOIN forecasts f ON f.issued_s = i.issued_s AND f.meter = m.id;

CREATE VIEW day_ahead_bid (meter, day, issued, late, time, quantity_kw, at_least_kwh, at_most_kwh) AS
SELECT m.name, d.day, strftime('%Y-%m-%dT%H:%M:%SZ', d.issued_s, 'unixepoch'), d.late,
       strftime('%Y-%m-%dT%H:%M:%SZ', d.start_s + slot.key * d.step_s, 'unixepoch'),
       {", ".join(f"json_extract(slot.value, '$[{column}]')" for column in range(3))}
FROM bid_days d CROSS JOIN meters m CROSS JOIN bids b ON b.day = d.day AND b.meter = m.id
CROSS JOIN json_each(b.figures) slot;

CREATE VIEW meter_rejections (meter, reason, count, last) AS
SELECT meter, reason, count, strftime('%Y-%m-%dT%H:%M:%SZ', last_s, 'unixepoch') FROM rejections;

CREATE VIEW meter_warnings (meter, warning, last) AS
SELECT meter, text, strftime('%Y-%m-%dT%H:%M:%SZ', last_s, 'unixepoch') FROM warnings;

PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""

_TO_FORMAT_2 = """
BEGIN;
ALTER TABLE meta ADD COLUMN seal INTEGER;
ALTER TABLE journal ADD COLUMN seal INTEGER;
ALTER TABLE slots ADD COLUMN seal INTEGER;
UPDATE journal SET seal = seal(seq, clock_s, entry);
INSERT INTO meta SELECT 'has_unsealed_slots', 1, NULL FROM slots LIMIT 1;
UPDATE meta SET seal = seal(key, value);

-- For how long it is usually silent before its loads come, and was the last time.
ALTER TABLE meters ADD COLUMN usual_delay_s INTEGER NOT NULL DEFAULT 0;
ALTER TABLE meters ADD COLUMN last_delay_s INTEGER NOT NULL DEFAULT 0;

CREATE TABLE losses (time_s REAL NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL UNIQUE, content BLOB);
CREATE VIEW set_aside (time, kind, what, content) AS
SELECT strftime('%Y-%m-%dT%H:%M:%SZ', time_s, 'unixepoch'), kind, text, content FROM losses;

CREATE TABLE events (
    meter TEXT, id TEXT, kind TEXT NOT NULL, start_s REAL NOT NULL, end_s REAL NOT NULL,
    baseline TEXT NOT NULL,  -- JSON: `Event.baseline_kw`
    known_s REAL NOT NULL,
    cancelled INTEGER NOT NULL,  -- it is kept, so that a retained message cannot bring it back
    PRIMARY KEY (meter, id)
);
CREATE TABLE sheds (
    meter TEXT, id TEXT, start_s INTEGER NOT NULL, step_s INTEGER NOT NULL,
    baseline TEXT NOT NULL, load TEXT NOT NULL,  -- JSON: kW for each slot
    shed_kwh REAL,
    withdrawn INTEGER NOT NULL,  -- it is kept, so that its retained message is cleared
    PRIMARY KEY (meter, id)
);
CREATE TABLE inputs (
    time_s REAL, meter TEXT, name TEXT, value REAL, known_s REAL NOT NULL, PRIMARY KEY (time_s, meter, name)
) WITHOUT ROWID;

CREATE VIEW meter_events (meter, id, kind, start, "end", shed_kwh) AS
SELECT e.meter, e.id, kind, strftime('%Y-%m-%dT%H:%M:%SZ', e.start_s, 'unixepoch'),
       strftime('%Y-%m-%dT%H:%M:%SZ', end_s, 'unixepoch'), shed_kwh
FROM events e LEFT JOIN sheds s ON s.meter = e.meter AND s.id = e.id AND NOT withdrawn WHERE NOT cancelled;

CREATE VIEW event_baseline (meter, id, time, baseline_kw, kw) AS
SELECT meter, s.id, strftime('%Y-%m-%dT%H:%M:%SZ', start_s + slot.key * step_s, 'unixepoch'), slot.value,
       json_extract(load, '$[' || slot.key || ']')
FROM sheds s CROSS JOIN json_each(baseline) slot WHERE NOT withdrawn;

CREATE VIEW input_values (name, meter, time, value) AS
SELECT name, meter, strftime('%Y-%m-%dT%H:%M:%SZ', time_s, 'unixepoch'), value FROM inputs;

PRAGMA user_version = 2;
COMMIT;
"""

_TO_FORMAT_3 = """
BEGIN;
CREATE TABLE extras (  -- of each meter's latest forecast
    meter INTEGER PRIMARY KEY, issued_s INTEGER NOT NULL,
    extras TEXT NOT NULL  -- a JSON object: its `traits` and its `market`
);

CREATE TABLE settlements (
    day TEXT NOT NULL, meter INTEGER NOT NULL, start_s INTEGER NOT NULL, end_s INTEGER NOT NULL,
    terms TEXT NOT NULL,  -- a JSON object
    settled_s INTEGER NOT NULL, revision INTEGER NOT NULL,
    estimated_slots INTEGER NOT NULL, missing_slots INTEGER NOT NULL,
    load_kwh REAL NOT NULL, position_kwh REAL NOT NULL, shortage_kwh REAL NOT NULL, surplus_kwh REAL NOT NULL,
    energy_cost REAL NOT NULL, imbalance_cost REAL NOT NULL, cost REAL NOT NULL,
    UNIQUE (day, meter)
);
CREATE INDEX settlements_by_time ON settlements (settled_s);

CREATE VIEW settlement AS
SELECT m.name AS meter, day, strftime('%Y-%m-%dT%H:%M:%SZ', settled_s, 'unixepoch') AS settled, revision,
       estimated_slots, missing_slots, load_kwh, position_kwh, shortage_kwh, surplus_kwh,
       energy_cost, imbalance_cost, cost
FROM settlements s JOIN meters m ON m.id = s.meter;

PRAGMA user_version = 3;
COMMIT;
"""

_TO_FORMAT_4 = """
BEGIN;
CREATE TABLE alerts (
    meter TEXT NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL, start_s INTEGER NOT NULL, text TEXT NOT NULL,
    memo TEXT NOT NULL,  -- a JSON object
    seen_s INTEGER NOT NULL, opened_s INTEGER, gone_s INTEGER, closed_s INTEGER,
    posted INTEGER NOT NULL DEFAULT 0  -- 1 once the webhook has its opening, and 2 its closing
);
CREATE UNIQUE INDEX current_alerts ON alerts (kind, meter, subject) WHERE closed_s IS NULL;
CREATE INDEX closed_alerts ON alerts (closed_s);
CREATE INDEX unposted_alerts ON alerts (posted) WHERE opened_s IS NOT NULL AND posted < 1 + (closed_s IS NOT NULL);
CREATE TABLE alert_notes (meter TEXT, kind TEXT, note TEXT NOT NULL, PRIMARY KEY (kind, meter)) WITHOUT ROWID;

CREATE VIEW meter_alerts (meter, kind, subject, start, opened, closed, text) AS
SELECT meter, kind, subject, strftime('%Y-%m-%dT%H:%M:%SZ', start_s, 'unixepoch'),
       strftime('%Y-%m-%dT%H:%M:%SZ', opened_s, 'unixepoch'), strftime('%Y-%m-%dT%H:%M:%SZ', closed_s, 'unixepoch'),
       text
FROM alerts WHERE opened_s IS NOT NULL;

PRAGMA user_version = 4;
COMMIT;
"""

# A new database goes through them all, and an older one through those that it lacks. Never change a released one.
MIGRATIONS = (_FORMAT_1, _TO_FORMAT_2, _TO_FORMAT_3, _TO_FORMAT_4)
FORMAT = len(MIGRATIONS)
