import dask.array as da
import pytest
from samples import walks

import rpd_dask as rpd
from rpd_dask._dask.execution import progress_callback
from rpd_dask._pipeline.progress import _OverallProgress


@pytest.mark.parametrize("lazy", [False, True])
def test_the_bar_only_grows_and_names_the_stages(lazy, scheduler):
    drawn, curves = [], walks(2000)
    with progress_callback(_OverallProgress(lambda *state: drawn.append(state))):
        rpd.OutlierDetector().fit(da.from_array(curves, (500, -1)) if lazy else curves)
    shares, stages = zip(*drawn, strict=True)
    assert list(shares) == sorted(shares)
    assert 0 < shares[-1] < 1
    assert any(stage.startswith("Fitting") for stage in stages)


def test_a_terminal_gets_one_bar_and_only_on_request(capsys):
    rpd.depth(walks(50))
    assert capsys.readouterr() == ("", "")
    with rpd.progress("[red]Meters"):
        rpd.OutlierDetector().fit(walks(50))
    out, err = capsys.readouterr()
    assert (out, err.count("[red]Meters"), err.split()[-1]) == ("", 1, "done")
    with pytest.raises(rpd.InputError), rpd.progress():
        rpd.depth(walks(2))
    assert "stopped" in capsys.readouterr().err
