"""Every Python block in the README and the manual runs. The blocks of one page share their names."""

import re

import pytest

import adajax

from catalogue import CATALOGUE
from helpers import ROOT, output_of, python_blocks, start_python

PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if python_blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(python_blocks(page))
    if "jax.config.update" in code:  # which must not reach the other tests
        output_of(start_python("-c", code))
    else:
        exec(compile(code, page, "exec"), {"__name__": page.stem})


def test_the_table_of_methods_is_complete():
    rows = set(re.findall(r"^\| `(\w+)`", (ROOT / "docs" / "methods.md").read_text(), re.MULTILINE))
    assert rows >= {name.partition("-")[0] for name in CATALOGUE}


def test_the_reference_is_complete():
    assert set(re.findall(r"::: adajax\.(\w+)", (ROOT / "docs" / "api.md").read_text())) >= set(adajax.__all__)
