"""One run of each study. A run yields (table, case, method, value)."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import matthews_corrcoef

import rpd_dask as rpd
from rpd_dask.datasets._simulate import simulate

from .methods import DEPTHS, DETECTORS, LOCATION_DEPTHS, RULES, chosen

Records = Iterator[tuple[str, str, str, float]]


def _seed(*case: object) -> int:
    return zlib.crc32(repr(case).encode())


def _flags(depths: np.ndarray, rule: str) -> np.ndarray:
    """What ``OutlierDetector`` flags, without scoring the curves again for each rule."""
    from rpd_dask._base.scorer import ON_OUTLYINGNESS
    from rpd_dask._dask.sorting import SortedValues
    from rpd_dask._outliers.thresholds import choose_threshold

    detector = rpd.OutlierDetector()
    settings = (rule, detector.alpha, detector.max_share, ON_OUTLYINGNESS)
    return depths < choose_threshold(SortedValues.from_values(depths), *settings).depth


def detection(model: str, n: int, m: int, which: str, run: int) -> Records:
    sample = simulate(model, n, m, random_state=_seed(model, n, m, run))
    curves, truth, case = sample.data, sample.label.data == 1, f"{model} n={n} m={m}"
    flags = {}
    for name, depth in chosen(DEPTHS, which, run).items():
        ranked = m > 1
        if ranked or name == "RPD":
            depths = depth.fit_score(curves)
        if ranked:
            yield "rank", case, name, rankdata(depths)[truth].mean() / n
        if name == "RPD":
            flags |= {rule: _flags(depths, rule) for rule in RULES}
    for name, detector in chosen(DETECTORS, which, run).items():
        flags[name] = detector.fit_predict(curves) == -1
    for name, flagged in flags.items():
        if m:
            yield "mcc", case, name, matthews_corrcoef(truth, flagged)
        else:
            yield "alarm", case, name, flagged.any()


def _error(scores: np.ndarray, labels: np.ndarray) -> float:
    """A tie counts as half an error."""
    return float(np.mean((1 - np.sign(scores) * (2 * labels - 1)) / 2))


def classification(model: str, which: str, run: int) -> Records:
    train, test = (simulate(model, n, random_state=_seed(model, n, run)) for n in (1000, 2000))
    for name, depth in chosen(DEPTHS, which, run).items():
        classifier = rpd.DDClassifier(depth).fit(train.data, train.label.data)
        first, second = classifier.transform(test.data).T
        for rule, slope in (("max", 1), ("DD", classifier.slopes_[0])):
            yield "error", f"{model} {rule}", name, _error(second - slope * first, test.label.data)


def testing(model: str, c: float, which: str, run: int) -> Records:
    sample = simulate(model, 100, c=c, random_state=_seed(model, c, run))
    for name, depth in chosen(DEPTHS, which, run).items():
        result = rpd.kruskal(sample.data, sample.label.data, depth, method="chi2")
        yield "rejection", f"{model} c={c}", name, result.pvalue < 0.05


def location(model: str, which: str, run: int) -> Records:
    sample = simulate(model, 1000, 50, random_state=_seed(model, run))
    truth = np.sin(2 * np.pi * sample.t.data)
    for name, depth in chosen(LOCATION_DEPTHS, which, run).items():
        estimates = {name: rpd.deepest}
        if name.startswith("RPD") and model == "L4":
            estimates |= {"median": rpd.median, "trimmed mean": rpd.trimmed_mean}
        for label, estimate in estimates.items():
            yield "mise", model, label, 1000 * np.mean((estimate(sample.data, depth) - truth) ** 2)


def convergence(u: float, which: str, run: int) -> Records:
    t = np.linspace(0, 1, 51)
    covariance = np.exp(-((t[:, None] - t) ** 2) / 0.32)
    curves = np.random.default_rng(run).multivariate_normal(0 * t, covariance, 50, method="eigh")
    queries = {"central": 0 * t, "peripheral": 1.5 * np.sin(2 * np.pi * t)}
    for count in (100, 1000, 10_000, 100_000) if which != "rivals" else ():
        depths = rpd.depth(
            list(queries.values()), curves, u=u, n_directions=count, random_state=run
        )
        for name, depth in zip(queries, depths, strict=True):
            yield "convergence", f"u={u} {name}", f"M={count:,}", depth


def bike(days: Any, which: str, run: int) -> Records:
    weekday = days.date.dt.dayofweek.data
    hypotheses = {
        "all days": (weekday >= 0, weekday),
        "workdays = weekend": (weekday >= 0, weekday >= 5),
        "Saturday = Sunday": (weekday >= 5, weekday),
        "Monday to Friday": (weekday < 5, weekday),
        "Monday to Thursday": (weekday < 4, weekday),
    }
    for name, depth in chosen(DEPTHS, which, run).items():
        for case, (rows, groups) in hypotheses.items():
            yield (
                "bike",
                case,
                name,
                min(1, 5 * rpd.kruskal(days.data[rows], groups[rows], depth, method="chi2").pvalue),
            )


def million(model: str) -> Records:
    """Runs on the whole cluster."""
    sample = simulate(model, 10**6, 100, chunks=32_768, random_state=_seed(model))
    flagged = rpd.OutlierDetector().fit_predict(sample) == -1
    yield "million", model, "auto", matthews_corrcoef(sample.label.to_numpy(), flagged.to_numpy())
