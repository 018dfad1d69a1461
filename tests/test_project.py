import re
from pathlib import Path

import pytest

import control_rcorp as rc

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"\.\. auto\w+:: (?:control_rcorp\.)?(\w+)", (ROOT / "docs/api.rst").read_text()
    )
    assert sorted(listed) == sorted(rc.__all__)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec("\n".join(python_blocks(page)), names)
    assert isinstance(names["network"], rc.Network)
