"""A daily Dagster job: read meters from PostgreSQL, monitor them, and load the events back.

1. pip install 'rpd-dask[notify]' dagster dagster-webserver 'psycopg[binary]'
2. Create the tables of schema.sql, or fit the query below to your own.
3. Copy dagster.yaml to the folder that DAGSTER_HOME names, and set the variables at the end.
4. Run 'dagster dev -f definitions.py', and backfill two months or more, to which the detector is
   fitted. Then turn the schedule on.

Each run restates its own days and the week before, so corrected and deleted rows arrive by
themselves. For an older correction, backfill that day.
"""

import datetime
import itertools
import json
import os
import tempfile
from pathlib import Path

import dagster as dg
import fsspec
import psycopg
import pyarrow as pa
from psycopg.types.json import Jsonb
from pyarrow import parquet

import rpd_dask as rpd

RESTATED_DAYS = 7
ROWS_PER_BATCH = 100_000
DAYS = dg.DailyPartitionsDefinition(start_date=os.environ.get("RPD_FIRST_DAY", "2024-01-01"))
RETRIES = dg.RetryPolicy(
    max_retries=3,
    delay=float(os.environ.get("RPD_RETRY_SECONDS", 60)),
    backoff=dg.Backoff.EXPONENTIAL,
)

COLUMNS = pa.schema([("time", pa.timestamp("us")), ("meter", pa.string()), ("kwh", pa.float64())])
READINGS = """
    SELECT time, meter, kwh FROM readings
    WHERE fleet = %(fleet)s AND time >= %(first)s AND time < %(end)s
    ORDER BY time, meter
"""
LAST_EVENT = "SELECT coalesce(max(sequence), 0) FROM events WHERE fleet = %(fleet)s"
ADD_EVENT = """
    INSERT INTO events (fleet, sequence, incident, event, meter, kind, details)
    VALUES (%(fleet)s, %(sequence)s, %(incident)s, %(event)s, %(id)s, %(kind)s, %(details)s)
    ON CONFLICT (fleet, sequence) DO NOTHING
"""
FORGET_INCIDENT = """
    DELETE FROM events
    WHERE fleet = %(fleet)s AND incident = %(incident)s AND sequence < %(sequence)s
"""


class Fleet(dg.ConfigurableResource):
    """The meters that are monitored together."""

    name: str  # In the column fleet.
    database: str  # A connection string, such as postgresql://user@host/meters.
    folder: str  # A path or URL for the results.

    def export(self, first: datetime.date, last: datetime.date, file: Path) -> None:
        """Write these days' readings to a Parquet file, with one batch in memory at a time."""
        bounds = {"fleet": self.name, "first": first, "end": last + datetime.timedelta(1)}
        with (
            psycopg.connect(self.database) as connection,
            connection.cursor("readings") as cursor,  # With a name, the rows stay on the server.
            parquet.ParquetWriter(file, COLUMNS) as writer,
        ):
            cursor.execute(READINGS, bounds)
            while rows := cursor.fetchmany(ROWS_PER_BATCH):
                writer.write_table(pa.table(list(zip(*rows, strict=True)), schema=COLUMNS))


@dg.asset(partitions_def=DAYS, backfill_policy=dg.BackfillPolicy.single_run(), retry_policy=RETRIES)
def incidents(context: dg.AssetExecutionContext, fleet: Fleet) -> dg.MaterializeResult:
    """The fleet's incidents, as of the run's last day."""
    window = context.partition_time_window
    first = window.start.date() - datetime.timedelta(RESTATED_DAYS)
    last = window.end.date() - datetime.timedelta(1)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "readings.parquet")
        fleet.export(first, last, file)
        try:
            summary = rpd.monitor(
                fleet.folder,
                file,
                time="time",
                id="meter",
                value="kwh",
                replace_dates=f"{first}/{last}",
                as_of=last,
                allow_empty=True,  # Days without any row are silence, and get an incident.
                wait="10min",
            )
        except rpd.InputError as error:  # Trying again would not help.
            raise dg.Failure(str(error), allow_retries=False) from error
    for warning in summary["warnings"]:
        context.log.warning(warning)
    counts = {name: len(summary[name]) for name in ("opened", "closed")}
    return dg.MaterializeResult(metadata={"open": summary["n_open_incidents"], **counts})


@dg.asset(
    deps=[incidents],
    partitions_def=DAYS,
    backfill_policy=dg.BackfillPolicy.single_run(),
    retry_policy=RETRIES,
)
def events(fleet: Fleet) -> dg.MaterializeResult:
    """The table of events. Its own last row tells where to go on, so a retry adds nothing twice."""
    with (
        psycopg.connect(fleet.database) as connection,
        fsspec.open(f"{fleet.folder}/events.jsonl") as log,
    ):
        (loaded,) = connection.execute(LAST_EVENT, {"fleet": fleet.name}).fetchone()
        added = 0
        for event in itertools.dropwhile(lambda x: x["sequence"] <= loaded, map(json.loads, log)):
            row = event | {"fleet": fleet.name, "details": Jsonb(event)}
            if event["kind"] is None:  # Its meter has been forgotten.
                connection.execute(FORGET_INCIDENT, row)
            added += connection.execute(ADD_EVENT, row).rowcount
    return dg.MaterializeResult(metadata={"added": added})


nightly = dg.define_asset_job("nightly", [incidents, events])
defs = dg.Definitions(
    assets=[incidents, events],
    jobs=[nightly],
    schedules=[dg.build_schedule_from_partitioned_job(nightly, hour_of_day=4)],
    resources={
        "fleet": Fleet(
            name=dg.EnvVar("RPD_FLEET"),
            database=dg.EnvVar("RPD_DATABASE"),
            folder=dg.EnvVar("RPD_FOLDER"),
        )
    },
)
