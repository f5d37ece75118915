from pathlib import Path

import pytest

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "pictures"),
    [("1-bike-study", 0, 5), ("2-million-curves", 20_000, 2), ("3-classical-depths", 100, 3)],
)
def test_a_notebook_runs_at_a_reduced_size(name, size, pictures, request, monkeypatch, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("N_CURVES", str(size))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if "bike" in name:
        monkeypatch.setenv("BIKE_FILE", str(request.getfixturevalue("real_data") / "bike_hour.csv"))
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == pictures
