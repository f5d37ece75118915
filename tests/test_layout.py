"""What the tests' own folders must not break."""

import io
import sys
from pathlib import Path

import pytest


def whereabouts():
    return __name__ in sys.modules, io.StringIO.__name__


@pytest.mark.slow
def test_workers_can_run_a_function_of_a_test_module(cluster):
    assert cluster.submit(whereabouts).result() == (True, "StringIO")


def test_no_folder_of_tests_can_shadow_a_package():
    """``tests`` is on the path, and a folder with no ``__init__.py`` yields to any real package."""
    assert list(Path(__file__).parent.glob("*/__init__.py")) == []
