"""The curves in ``reference/`` and what the R packages make of them."""

import json
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SETS = ("curves", "tied", "query")


def load(name):
    """The reference sample, and the curves to score."""
    query = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",")
    return (load("curves")[0] if name == "query" else query), query


def assert_mean_agrees(runs, expected, slack, bias):
    """Both sides are random: allow five standard errors and the slack, and a small mean bias."""
    difference = np.mean(runs, axis=0) - expected["mean"]
    error = np.array(expected["sd"]) * np.sqrt(1 / expected["runs"] + 1 / len(runs))
    assert (np.abs(difference) <= 5 * error + slack).all()
    assert abs(difference.mean()) <= bias
