"""The recipe in ``deploy/dagster``, with Dagster and PostgreSQL. ``.ci/dagster`` has both."""

import json
import os
import runpy
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hourly_fleet import TABLE, as_table, date, loads
from webhook import serve_webhook

import rpd_dask as rpd

dagster = pytest.importorskip("dagster")
psycopg = pytest.importorskip("psycopg")

RECIPE = Path(__file__).parent.parent / "deploy/dagster"
FLEET = "St John's; DROP TABLE readings"
IDS = ["M0", "O'Brien %s", "M2", "M3", "M4", "M5"]
FAILS_ONCE = """
    CREATE SEQUENCE attempts;
    CREATE FUNCTION fail_once() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN IF nextval('attempts') = 2 THEN RAISE 'The disk is full.'; END IF; RETURN NEW; END $$;
    CREATE TRIGGER fail_once BEFORE INSERT ON events FOR EACH ROW EXECUTE FUNCTION fail_once();
"""


@pytest.fixture
def database():
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
        if user:
            shutil.chown(folder, user)
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()

        def call(*words):
            subprocess.run([*words, "-D", f"{folder}/data"], user=user, cwd=folder, check=True)

        call("initdb", "--username=test", "--auth=trust", "--no-sync")
        settings = f"-h 127.0.0.1 -p {port} -k '' -F"
        call("pg_ctl", "start", "--wait", "-l", f"{folder}/log", "-o", settings)
        try:
            yield f"postgresql://test@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "stop", "--mode=immediate")


def test_a_backfill_nights_a_restated_day_a_deleted_row_and_retries(
    database, tmp_path, monkeypatch
):
    values, folder = loads(6, 64), tmp_path / "fleet"
    values[1, 60:] = 0
    with psycopg.connect(database, autocommit=True) as sql, serve_webhook() as hook:
        shutil.copy(RECIPE / "dagster.yaml", tmp_path)
        settings = {"RPD_FLEET": FLEET, "RPD_DATABASE": database, "RPD_FOLDER": folder}
        settings |= {
            "DAGSTER_HOME": tmp_path,
            "RPD_RETRY_SECONDS": 0.01,
            "RPD_DASK_NOTIFY": hook.url,
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, str(value))
        instance = dagster.DagsterInstance.get()
        assert not instance.telemetry_enabled
        recipe = runpy.run_path(str(RECIPE / "definitions.py"))
        recipe["Fleet"].export.__globals__["ROWS_PER_BATCH"] = 500
        dagster.Definitions.validate_loadable(recipe["defs"])
        job = recipe["defs"].resolve_job_def("nightly")

        def run(first, last=None):
            """The steps that were retried."""
            ends = {"start": first, "end": last or first}
            tags = {
                f"dagster/asset_partition_range_{k}": str(date(x).date()) for k, x in ends.items()
            }
            result = job.execute_in_process(instance=instance, tags=tags)
            assert any("Notified in" in x.user_message for x in instance.all_logs(result.run_id))
            loaded = sql.execute("SELECT details FROM events ORDER BY sequence").fetchall()
            lines = (folder / "events.jsonl").read_text().splitlines()
            assert [row for (row,) in loaded] == list(map(json.loads, lines))
            return [x.step_key for x in result.all_events if x.is_step_up_for_retry]

        def news():
            query = "SELECT meter, event, kind FROM events WHERE NOT (details->'historical')::bool"
            return sql.execute(f"{query} ORDER BY sequence").fetchall()

        sql.execute((RECIPE / "schema.sql").read_text())
        with sql.cursor().copy("COPY readings (time, meter, kwh, fleet) FROM STDIN") as copy:
            for fleet, factor in ((FLEET, 1), ("another", 9)):
                for row in as_table(factor * values, 0, 63, IDS).itertuples(index=False):
                    copy.write_row((*row, fleet))
        assert (run(0, 59), news()) == ([], [])

        # The message fails after the results are published, and is then sent by the retry.
        statuses = iter([503])
        hook.status = lambda message: next(statuses, 200)
        assert run(60) == ["incidents"]
        assert (news(), len(hook.messages)) == ([(IDS[1], "opened", "dead")], 1)

        # The source mends that meter's days, loses one row, and loses a whole day of another.
        values[1], values[2, 58, 5], values[3, 61] = loads(6, 64)[1], np.nan, np.nan
        sql.execute("DELETE FROM readings WHERE fleet = %s", [FLEET])
        with sql.cursor().copy("COPY readings (time, meter, kwh, fleet) FROM STDIN") as copy:
            for row in as_table(values, 0, 63, IDS).itertuples(index=False):
                copy.write_row((*row, FLEET))
        sql.execute(FAILS_ONCE)
        assert run(61) == ["events"]
        assert news()[1:] == [(IDS[1], "withdrawn", "dead"), ("M3", "opened", "silent")]

        # An old day is run again after a row of it is deleted, and the last night has no rows.
        sql.execute("DELETE FROM readings WHERE meter = 'M0' AND time = %s", [date(20)])
        values[0, 20, 0] = np.nan
        assert run(62) == run(20) == run(63) == []
        assert news()[3:] == [("M3", "closed", "silent"), (None, "opened", "silent")]
        stored = rpd.open_curves(folder / "curves.zarr").compute().sortby(["date", "id"])
        xr.testing.assert_equal(stored, rpd.ingest(as_table(values, 0, 63, IDS), **TABLE))
