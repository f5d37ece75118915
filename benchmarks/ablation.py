"""What each measure and each correction of the multi-view detector adds on the real suites.

Run: python benchmarks/ablation.py FOLDER [--only dated|undated]

FOLDER is as for real.py. Each row fits the detector again with one thing changed.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import real
from harness import print_table

from rpd_dask._outliers.multiview import config, ensemble, fit

SUITES = {"dated": ["faults", "holidays", "events"], "undated": ["one", "several", "faults", "D5"]}
Change = AbstractContextManager[Any]


def no_offsets(parts: object, pooled: np.ndarray, n_ids: int) -> np.ndarray:
    return np.tile(pooled, (n_ids + 1, fit.N_KINDS, 1)).astype(np.float32)


def changes(kind: str) -> Iterator[tuple[str, Change]]:
    own: config.Combination = getattr(config, kind.upper())

    def combined(**fields: Any) -> Change:
        return patch.object(config, kind.upper(), own._replace(**fields))

    yield "As it is", nullcontext()
    for name in own.weights:
        yield (
            f"Without `{name}`",
            combined(weights={k: w for k, w in own.weights.items() if k != name}),
        )
    for name in ("filtered", "calendar level") if kind == "dated" else ():
        yield f"With `{name}`", combined(weights=own.weights | {name: 1})
    yield (
        "Tails not weighed" if own.weighs_tails else "Tails weighed",
        combined(weighs_tails=not own.weighs_tails),
    )
    other = config.UNDATED if kind == "dated" else config.DATED
    yield f"Sharpness {other.sharpness}", combined(sharpness=other.sharpness)
    yield "No floor under a measure's spread", patch.object(config, "SOFT_MIN_SPREAD", 0)
    if kind == "undated":
        return
    yield "Full weights in a short history", combined(short_history=0)
    yield "Nearby days excuse nothing", patch.object(config, "SEASONAL_LIMIT", 0)
    yield (
        "Nearby days excuse in full",
        patch.object(ensemble, "_slopes", lambda *given: np.ones(len(given[-1]))),
    )
    yield "No usual scores for a kind of day", patch.object(fit, "_offsets", no_offsets)
    yield (
        "The same noise at all times",
        patch.multiple(config, VALUE_NOISE_FLOOR=1e3, STEP_NOISE_FLOOR=1e3),
    )
    yield "No weekly routines", patch.object(config, "MIN_ROUTINE_DEPARTURE", np.inf)
    yield (
        "Any day is an example",
        patch.multiple(config, EXAMPLE_MIN_DEVIATION=0, EXAMPLE_MAX_DISTANCE=1e9),
    )


def figures(kind: str, label: str, task: real.Task) -> list[float]:
    with dict(changes(kind))[label]:
        return real.figures("MultiViewDetector", 0, task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    arguments = parser.parse_args()
    for kind in arguments.only:
        tasks = [task for task in real.tasks(arguments.folder) if task.suite in SUITES[kind]]
        if kind == "undated":
            tasks = [task._replace(curves=task.curves.reset_index(drop=True)) for task in tasks]
        index, rows = pd.MultiIndex.from_tuples([task[:2] for task in tasks]), []
        with ProcessPoolExecutor() as pool:
            for label, _ in changes(kind):
                found = pd.DataFrame(pool.map(partial(figures, kind, label), tasks), index)
                means = found.groupby(level=[0, 1]).mean().groupby(level=0).mean().loc[SUITES[kind]]
                cells = (" / ".join(f"{x:.3f}" for x in row[:3]) for row in means.to_numpy())
                rows.append([label, *cells])
        print_table([f"{kind.capitalize()}: AUC / average precision / MCC", *SUITES[kind]], rows)


if __name__ == "__main__":
    main()
