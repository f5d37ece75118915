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


@pytest.mark.slow
def test_a_change_in_a_helpers_file_renews_the_cached_kernel(tmp_path):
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
        answers += subprocess.check_output(
            [sys.executable, "-c", ASK], cwd=tmp_path, env=env
        ).split()
    assert answers == [b"1", b"0", b"1", b"1", b"22", b"0"]
