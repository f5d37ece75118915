-- The tables of definitions.py. Times are the meters' local ones.
CREATE TABLE readings (
    fleet text NOT NULL,
    meter text NOT NULL,
    time timestamp NOT NULL,
    kwh double precision,
    PRIMARY KEY (fleet, time, meter)
);

CREATE TABLE events (
    fleet text NOT NULL,
    sequence bigint NOT NULL,
    incident text NOT NULL,
    event text NOT NULL,
    meter text,  -- Null for an incident of the whole fleet.
    kind text,
    details jsonb NOT NULL,  -- The whole line of events.jsonl.
    PRIMARY KEY (fleet, sequence)
);
