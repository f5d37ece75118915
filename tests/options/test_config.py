import pytest
from fleets import nights
from runs import invoke, invoke_json

import rpd_dask as rpd
from rpd_dask._cli.commands import main
from rpd_dask._options import config_file

FLEET = """
time = "ts"
id = "meter"
value = "kwh"
step = "3h"
na_value = -9999
by = ["meter", "daytype"]
directions = 40
random_state = 5
allow_empty = true

[compare]
by = "id"
"""


def test_one_file_serves_every_command_and_flags_win(tmp_path):
    (file := tmp_path / "fleet.toml").write_text(FLEET)
    nights(range(14)).to_csv(table := tmp_path / "a.csv")
    found = invoke_json("run", table, "-o", tmp_path / "run", "--config", file, "--seed", 6)
    depth = found["model"]["depth"]
    assert (found["groups"], depth["n_directions"], depth["random_state"]) == (6, 40, 6)
    invoke("update", tmp_path / "run", tmp_path / "none*.csv", "--config", file)
    assert invoke_json("compare", tmp_path / "run/curves.zarr", "--config", file)["df"] == 2
    assert "--id" in invoke("forget", tmp_path / "run", "--config", file, expect=2).stderr
    assert rpd.ingest(table, config=file, step="6h").shape == (42, 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("detecter = 'depth'", "unknown key 'detecter'. Did you mean 'detector'"),
        ("fail-on-alerts = true", "Did you mean 'fail_on_alerts'"),
        ("[updat]\nrefit = true", "Did you mean 'update'"),
        ("[update]\nrefitt = true", "Did you mean 'refit'"),
        ("refit = 'no'", "takes true or false"),
        ("directions = true", "takes a whole number"),
        ("step = ['1h']", "takes text"),
        ("agg = 'median'", "one of mean, sum, count"),
        ("seed = 1\nrandom_state = 2", "two names"),
        ("time = ts", "not a TOML file"),
        ("time =\xa0'ts'", r"It stops at '\xa0'"),
        (r'inputs = "C:\new\today.csv"', "single quotes"),
        (r'inputs = "C:\data"', "single quotes"),
        ("\nid = 'Z\udce4hler'", "Line 2 of"),
    ],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text, "utf-8", "surrogateescape")
    assert message in invoke("info", "x", "--config", tmp_path / "bad.toml", expect=2).stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_file_as_other_systems_save_it(encoding, end, tmp_path):
    (file := tmp_path / "a.toml").write_bytes(f"id = 'Zähler'{end}u = 0.1{end}".encode(encoding))
    assert config_file.read_config(file, "run") == {"id": ("Zähler",), "u": 0.1}


def test_every_parameter_of_every_command_has_a_key():
    assert set(config_file.COMMANDS) == set(main.commands)
    names = {each.name for command in main.commands.values() for each in command.params}
    assert names - set(config_file._keys()) == {"config", "help_all", "ids"}


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--step", "1h", "--step=3h"], "--step is given with different values. The last, '3h',"),
        (["--step", "3h", "--no-header", "--header"], "--header or --no-header is given"),
        (["--step", "3h", "--step", "3h", "--na-value", "1", "--na-value", "2"], None),
    ],
)
def test_an_option_that_is_given_twice(flags, warning, tmp_path):
    nights(range(3)).to_csv(tmp_path / "a.csv")
    line = ["--time", "ts", "--id", "meter", "--value", "kwh", "-o", tmp_path / "c.zarr"]
    found = invoke_json("ingest", tmp_path / "a.csv", *line, *flags)["warnings"]
    assert [each[: len(warning)] for each in found] == ([warning] if warning else [])
