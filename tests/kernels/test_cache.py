import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rpd_dask

KERNEL = """
from .helper import value
from .jit import kernel

@kernel
def answer():
    return value()
"""
ASK = "from copied._kernels.probe import answer as f; print(f(), len(f.stats.cache_hits))"


# A numba whose cache works, but which keeps its index or its stamp under another name.
RENAME = """
import inspect
from numba.core import caching

source = inspect.getsource(caching)
assert ".{name}" in source
exec(source.replace(".{name}", ".{name}_renamed"), vars(caching))
import numba.core.dispatcher
numba.core.dispatcher.FunctionCache = caching.FunctionCache
"""


def answers_and_cache_hits(tmp_path, before=""):
    """Of three processes. A helper of the kernel changes after the second."""
    source, kernels = Path(rpd_dask.__file__).parent, tmp_path / "copied/_kernels"
    kernels.mkdir(parents=True)
    shutil.copy(source / "_kernels/jit.py", kernels)
    shutil.copy(source / "_version.py", kernels.parent)
    (kernels / "probe.py").write_text(KERNEL)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "RPD_DASK_JIT_CACHE": "1"}
    answers = []
    for value in (1, 1, 22):
        helper = f"from .jit import inlined\nvalue = inlined(lambda: {value})"
        (kernels / "helper.py").write_text(helper)
        printed = subprocess.check_output(
            [sys.executable, "-c", before + ASK], cwd=tmp_path, env=env
        )
        answers.append(tuple(map(int, printed.split())))
    return answers


@pytest.mark.slow
def test_a_change_in_a_helpers_file_renews_the_cached_kernel(tmp_path):
    assert answers_and_cache_hits(tmp_path) == [(1, 0), (1, 1), (22, 0)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["_cache_file", "_source_stamp"])
def test_without_numbas_private_stamp_kernels_are_compiled_afresh(tmp_path, name):
    assert answers_and_cache_hits(tmp_path, RENAME.format(name=name)) == [(1, 0), (1, 0), (22, 0)]
