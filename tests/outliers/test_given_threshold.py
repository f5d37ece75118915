import numpy as np
import pandas as pd
import pytest
from runs import invoke, invoke_json
from samples import walks

import rpd_dask as rpd


class Largest(rpd.BaseDetector):
    def fit_curves(self, curves):
        self.size_ = np.abs(curves).max()

    def score_curves(self, curves):
        return 1 / (1 + np.abs(curves).max(axis=1) / self.size_)


DETECTORS = [
    rpd.OutlierDetector,
    rpd.MultiViewDetector,
    rpd.FunctionalBoxplot,
    rpd.Outliergram,
    rpd.MagnitudeShape,
    Largest,
]


@pytest.mark.parametrize("groups", [None, np.arange(80) % 2])
@pytest.mark.parametrize("kind", DETECTORS)
def test_every_detector_flags_what_scores_below_it(kind, groups):
    curves = walks(80)
    scores = kind().fit_score(curves, groups=groups)
    level = float(np.quantile(scores, 0.3))
    detector = kind(threshold=level)
    np.testing.assert_array_equal(detector.fit_predict(curves, groups=groups) == -1, scores < level)
    assert np.all(detector.threshold_ == level)
    with pytest.raises(rpd.InputError, match=r"threshold must be a number in \[0, 1\]"):
        kind(threshold=3).fit(curves, groups=groups)


@pytest.mark.parametrize(
    "other", [{"contamination": 0.1}, {"false_alarm_rate": 0.1}, {"rule": "fence"}]
)
def test_it_excludes_the_other_ways(other):
    with pytest.raises(rpd.InputError, match="threshold replaces"):
        rpd.OutlierDetector(threshold=0.1, **other).fit(walks(30))


def test_a_threshold_of_a_users_own_keeps_its_meaning():
    class Own(Largest):
        def __init__(self, threshold=5):
            self.threshold = threshold

        def choose_threshold(self, scores):
            return 1 / (1 + self.threshold)

    assert Own().fit(walks(30)).threshold_ == 1 / 6
    assert Own(0.25).fit(walks(30)).threshold_ == 0.8


def test_a_refit_changes_how_a_run_sets_its_threshold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(walks(100)).to_csv("curves.csv", index=False)
    first = invoke_json("run", "curves.csv", "-o", "out", "--directions", 50, "--rule", "fence")
    assert invoke_json("update", "out", "--refit", "--contamination", 0.2)["n_outliers"] == 20
    assert rpd.update("out", contamination=0.2)["n_outliers"] == 20
    with pytest.raises(rpd.InputError, match=r"--threshold changes .* needs --refit"):
        rpd.update("out", threshold=0.3)
    summary = invoke_json("update", "out", "--refit", "--threshold", 0.3)
    assert (summary["threshold"], summary["rule"]) == (0.3, "given")
    assert summary["n_outliers"] == len(pd.read_csv("out/outliers.csv")) > first["n_outliers"]
    assert summary["reproduce"][-1].endswith("--threshold 0.3")
    assert rpd.update("out", refit=True)["threshold"] == 0.3
    assert rpd.update("out", refit=True, false_alarm_rate=0.1)["rule"] == "false alarm rate"
    invoke("run", "curves.csv", "-o", "box", "--detector", "boxplot", "--threshold", 0.4)
    with pytest.raises(rpd.InputError, match="--contamination does not apply"):
        rpd.update("box", refit=True, contamination=0.1)
