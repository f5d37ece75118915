"""The table of options agrees with the estimators, the functions and the commands."""

import inspect
import pydoc
import re

import pytest
from runs import invoke

import rpd_dask as rpd
from rpd_dask._cli.commands import main
from rpd_dask._exports import DEPTHS, DETECTORS
from rpd_dask._options import definitions
from rpd_dask._options.option import option_fields

METHOD = option_fields(definitions.DetectorOptions)
OWN_DEFAULTS = {("RegularizedHalfspaceDepth", "n_directions")}


@pytest.mark.parametrize("name", [*DEPTHS.values(), *DETECTORS.values()])
def test_every_parameter_has_a_flag_with_its_default(name):
    for key, default in getattr(rpd, name)().get_params().items():
        if key not in ("missing", "depth", "dim", "id") and (name, key) not in OWN_DEFAULTS:
            assert METHOD[key].default == default, key


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (rpd.ingest, definitions.ReadingOptions),
        (rpd.run, definitions.RunOptions),
        (rpd.update, definitions.UpdateOptions),
        (rpd.depth, definitions.ProjectionOptions),
    ],
)
def test_functions_show_their_keywords_and_refuse_others(function, options):
    assert set(option_fields(options)) <= set(inspect.signature(function).parameters)
    shown = pydoc.render_doc(function)
    assert [key for key in option_fields(options) if f"    {key} : " not in shown] == []
    assert "--" not in shown.replace("---", "").replace("--\n", "")
    known = list(option_fields(options))[-1]
    with pytest.raises(TypeError, match=f"no option '{known}s'. Did you mean '{known}'"):
        function("absent", **{f"{known}s": 1})


@pytest.mark.parametrize("name", main.commands)
def test_help_is_grouped_and_ends_with_examples(name):
    text = invoke(name, "--help-all").stdout
    titles = re.findall(r"^ *(\w+:)$", text, re.MULTILINE)
    order = ["Options:", "Reading:", "Method:", "Running:", "Examples:"]
    assert titles == [title for title in order if title in titles]
    assert titles[-2:] == order[-2:]
    assert name != "run" or titles == order
    assert text.splitlines()[-1].split()[:2] == ["rpd-dask", name]


@pytest.mark.parametrize("name", main.commands)
def test_help_fits_a_screen_and_help_all_has_every_flag(name):
    short, full = (invoke(name, flag).stdout for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 45
    assert f"rpd-dask {name}" in short.partition("Examples:")[2]
    assert short == full or "--help-all" in short
    command = main.commands[name]
    flags = {each.opts[-1] for each in command.params if not getattr(each, "hidden", True)}
    assert flags <= set(re.findall(r"--[a-z-]+", full))
    assert set(command.common) <= flags & set(re.findall(r"--[a-z-]+", short))


def test_help_leads_with_monitor_and_run():
    commands = invoke("--help").stdout.partition("Commands:\n")[2].partition("\n\n")[0]
    assert [line.split()[0] for line in commands.splitlines()[:2]] == ["monitor", "run"]
    assert "..." not in commands


def test_method_keywords_make_the_model_but_do_not_change_a_given_one(tmp_path):
    curves = rpd.datasets.simulate("D1", 60)
    found = rpd.run(curves, tmp_path, depth="rhd", n_components=3, rule="fence")["model"]
    assert (found["rule"], found["depth"]["n_components"]) == ("fence", 3)
    with pytest.raises(rpd.InputError, match="set 'by' on the model itself"):
        rpd.run(curves, tmp_path, rpd.OutlierDetector(), by="label")
    with pytest.raises(rpd.InputError, match="--factor does not apply to --detector depth"):
        rpd.run(curves, tmp_path, factor=2)
