"""Every name, argument, flag and default result of every release still holds."""

import json

import numpy as np
import pytest
import released

import rpd_dask as rpd

RELEASES = {file.stem: json.loads(file.read_text()) for file in released.FOLDER.glob("*.json")}


@pytest.fixture(params=sorted(RELEASES))
def release(request):
    return RELEASES[request.param]


def test_names_and_arguments(release):
    now = released.names()
    for name, before in release["names"].items():
        # A required argument may gain a default, which no earlier call relied on.
        after = [each.split("=")[0] if each.split("=")[0] in before else each for each in now[name]]
        by_position = [each for each in before if each[0] != "*"]
        assert after[: len(by_position)] == by_position, name
        assert {each.lstrip("*") for each in before} <= {each.lstrip("*") for each in after}, name
        if before and not name.endswith(("Error", "Warning")):
            assert all("=" in each for each in after if each not in before), name


def test_flags(release):
    now = released.flags()
    for flag, before in release["flags"].items():
        assert set(before) <= set(now[flag]), flag


def test_depths_and_margins(release):
    now = released.values()
    for name, before in release["values"].items():
        np.testing.assert_allclose(now[name]["values"], before["values"], atol=2e-6, err_msg=name)
        assert set(before["attributes"]) <= set(now[name]["attributes"]), name


def test_this_release_is_on_record():
    """Whatever is public is a promise, so none may slip in unrecorded."""
    current = RELEASES[rpd.__version__]
    assert (current["names"], current["flags"]) == (released.names(), released.flags())
