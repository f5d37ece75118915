import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import rpd_dask as rpd

CITATION = Path(__file__).parent.parent / "CITATION.cff"


@pytest.mark.slow
def test_the_citation_file_is_valid():
    pytest.importorskip("check_jsonschema")
    check = [sys.executable, "-m", "check_jsonschema", "--default-filetype", "yaml"]
    schema = ["--builtin-schema", "vendor.citation-file-format"]
    subprocess.run([*check, *schema, CITATION], check=True)


def test_it_cites_this_version():
    assert yaml.safe_load(CITATION.read_text("utf-8"))["version"] == rpd.__version__
