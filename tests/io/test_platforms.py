"""What other systems do differently, simulated where this one is not such a system."""

import errno
import os
import subprocess
import sys

import pytest
from exports import readings
from fsspec.implementations.local import LocalFileSystem

import rpd_dask as rpd
from rpd_dask._dask.scratch_folder import ScratchFolder
from rpd_dask._io.location import Location
from rpd_dask._io.store.lock import locked

fcntl = pytest.importorskip("fcntl")


def test_a_pattern_finds_its_files_where_paths_have_backslashes(tmp_path, monkeypatch):
    (tmp_path / "site=A").mkdir()
    readings().to_csv(tmp_path / "site=A" / "a.csv", index=False)
    abspath = os.path.abspath
    strip = LocalFileSystem._strip_protocol
    monkeypatch.setattr(os.path, "abspath", lambda path: abspath(path).replace("/", "\\"))
    monkeypatch.setattr(
        LocalFileSystem, "_strip_protocol", staticmethod(lambda x: strip(x.replace("\\", "/")))
    )
    found = Location.parse(tmp_path / "site*" / "*.csv").matches([])
    assert [file.posix_path for file in found] == [str(tmp_path / "site=A" / "a.csv")]


def test_on_macos_the_drive_is_flushed_once_for_a_folder(tmp_path, monkeypatch):
    for name in "abc":
        (tmp_path / name).write_text(name)
    calls = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: calls.append(command))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    Location.parse(tmp_path).sync(contents=True)
    assert calls == [*["fsync"] * 4, 51]


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("has_flock", [True, False])
def test_without_flock_a_refusal_names_the_file_to_remove(tmp_path, monkeypatch, has_flock):
    def no_flock(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", no_flock)
    lock = Location.parse(tmp_path / "lock")
    with locked(lock, lock.parent), pytest.raises(rpd.LockedError) as caught:
        locked(lock, lock.parent).__enter__()
    assert (f"remove {lock}" in str(caught.value)) != has_flock


def test_the_scratch_of_a_killed_process_is_removed_and_that_of_a_live_one_kept(
    tmp_path, monkeypatch
):
    script = (
        "import os; from rpd_dask._dask.scratch_folder import ScratchFolder\n"
        "folder = ScratchFolder(); (folder.path / 'rows').touch(); os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(tmp_path)})
    assert list(tmp_path.glob("*/rows"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with ScratchFolder() as first, ScratchFolder() as second:
        assert set(tmp_path.glob("*/")) == {first, second}
    assert not list(tmp_path.iterdir())
