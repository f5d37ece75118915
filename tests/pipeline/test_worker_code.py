import pytest
from distributed import KilledWorker
from runs import invoke

import rpd_dask as rpd
from rpd_dask import _version
from rpd_dask._pipeline import cluster as joining
from rpd_dask._pipeline import info


def test_a_worker_with_other_code_of_the_same_version_is_named(cluster):
    def set_code(code):
        from rpd_dask import _version

        _version.CODE = code

    joining._require_same_versions(cluster)
    cluster.run(set_code, "0123456789ab")
    try:
        with pytest.raises(rpd.ClusterError, match=r"Worker .* other code .*0123456789ab"):
            joining._require_same_versions(cluster)
    finally:
        cluster.run(set_code, _version.CODE)


def test_dying_workers_are_no_bug(monkeypatch):
    class OutOfMemory(KilledWorker):
        def __str__(self):
            return "gone"

    def fail(*args, **keywords):
        raise OutOfMemory("task", None, 3)

    monkeypatch.setattr(info, "info", fail)
    assert "Workers keep dying" in invoke("info", "anything", expect=6).stderr
