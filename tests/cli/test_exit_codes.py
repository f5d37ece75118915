"""Whether a failure is worth a retry, against servers of our own that misbehave."""

import socket
import threading
from concurrent.futures import CancelledError
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest
from distributed import KilledWorker
from distributed.scheduler import NoWorkerError
from runs import invoke
from s3fs import S3FileSystem

from rpd_dask._pipeline.commands import other_commands


class Refusing(BaseHTTPRequestHandler):
    """Answers with the status that the path starts with."""

    def do_GET(self):
        self.send_response(int(self.path[1:4]))
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_HEAD = do_PUT = do_GET

    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def addresses():
    """Of that server, and of a port that is ours but accepts nobody."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as server, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield [f"http://127.0.0.1:{port}" for port in (server.server_port, closed.getsockname()[1])]
        server.shutdown()


@pytest.mark.parametrize("name", ["a.csv", "a.zarr", "a.nc"])
@pytest.mark.parametrize(("status", "code"), [(503, 7), (429, 7), (None, 7), (404, 3), (403, 3)])
def test_http(status, code, name, addresses, tmp_path):
    url = f"{addresses[status is None]}/{status}/{name}"
    invoke("run", url, "-o", tmp_path / "out", expect=code)


@pytest.mark.parametrize(("status", "code"), [(503, 7), (None, 7), (403, 3), (400, 3), (501, 3)])
def test_s3(status, code, addresses, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    settings = {"endpoint_url": addresses[status is None], "key": "dummy", "secret": "dummy"}
    settings["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
    monkeypatch.setitem(fsspec.config.conf, "s3", settings)
    monkeypatch.setattr(S3FileSystem, "retries", 1)
    invoke("update", f"s3://{status}/run", expect=code)
    invoke("update", tmp_path, f"s3://{status}/in/*.csv", "--allow-empty", expect=code)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (KilledWorker("task", None, 3), "Workers keep dying"),
        (MemoryError(), "Memory ran out"),
        (NoWorkerError("task", 60), "no worker"),
        (CancelledError(), "cancelled"),
    ],
)
def test_a_lack_of_memory_or_of_workers_is_no_bug(error, words, monkeypatch):
    def fail(*args, **keywords):
        raise error

    monkeypatch.setattr(other_commands, "info", fail)
    assert words in invoke("info", "anything", expect=6).stderr
