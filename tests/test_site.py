"""The docs site builds with no warning, runs the notebooks, and works in a browser."""

import os
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import rpd_dask as rpd

PICTURES = {
    "1-bike-study": 5,
    "2-million-curves": 4,
    "3-classical-depths": 3,
    "4-climate-cube": 3,
    "5-nightly-monitoring": 1,
}


def build(folder):
    """At a reduced size. Returns the notebooks that were run."""
    env = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    env |= {"N_CURVES": "20000", "N_SIMULATED": "100"}
    if data := env.get("RPD_DASK_TEST_DATA"):
        env["BIKE_FILE"] = str(Path(data).resolve() / "bike_hour.csv")
    else:
        env["SKIP_NOTEBOOKS"] = "1-*"
    line = [sys.executable, Path(__file__).parents[1] / "docs/site/build.py", folder]
    done = subprocess.run(line, env=env, capture_output=True, text=True, timeout=800, check=False)
    assert done.returncode == 0, done.stderr
    return list(PICTURES)[0 if data else 1 :]


# One test, as each of pytest's workers would build the site again for a second.
@pytest.mark.slow
def test_the_site(tmp_path_factory, request):
    pytest.importorskip("myst_nb")
    tmp_path = tmp_path_factory.mktemp("clone") / "site"
    for name in build(tmp_path):
        page = (tmp_path / f"notebooks/{name}.html").read_text("utf-8")
        assert page.count('src="../_images/') == PICTURES[name], name
    assert list(tmp_path.parent.iterdir()) == [tmp_path]
    assert "<progress" in (tmp_path / "notebooks/4-climate-cube.html").read_text("utf-8")
    documented = {file.stem for file in tmp_path.glob("reference/*.html")}
    assert documented >= {*rpd.__all__, "plot.map", "xarray.Accessor"} - {"plot", "datasets"}

    page = request.getfixturevalue("browser").new_page(viewport={"width": 375, "height": 800})
    requests, errors = [], []
    page.on("request", lambda sent: requests.append(sent.url))
    page.on("pageerror", lambda error: errors.append(error))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        request.addfinalizer(page.close)
        home = f"http://127.0.0.1:{server.server_port}"
        try:
            page.goto(f"{home}/search.html?q=trimmed_mean")
            page.locator("#search-results a", has_text="rpd_dask.trimmed_mean").first.click()
            page.get_by_text("The share of the curves to leave out").wait_for()
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
        finally:
            server.shutdown()
    assert ([url for url in requests if not url.startswith((home, "data:"))], errors) == ([], [])
