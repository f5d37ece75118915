import shutil

import pytest
from hourly_fleet import TABLE, as_table, loads
from webhook import serve_webhook

import rpd_dask as rpd


@pytest.fixture(scope="session")
def first_call(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first") / "fleet"
    rpd.monitor(folder, as_table(loads(), 0, 60), **TABLE)
    return folder


@pytest.fixture
def out(first_call, tmp_path, monkeypatch):
    """Sixty sound days of eight meters."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RPD_DASK_NOTIFY", raising=False)
    return shutil.copytree(first_call, tmp_path / "fleet")


@pytest.fixture
def hook():
    with serve_webhook() as server:
        yield server
