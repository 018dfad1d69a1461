import inspect
import json
import re
from pathlib import Path

import pytest

import control_rcorp as rc

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_READ = ("README", "guide", "paper", "python-control")


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"\.\. auto\w+:: (?:control_rcorp\.)?(\w+)", (ROOT / "docs/api.rst").read_text()
    )
    assert sorted(listed) == sorted(rc.__all__)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem not in FIRST_READ))
        for page in filter(python_blocks, PAGES)
    ],
)
def test_the_python_blocks_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec("\n".join(python_blocks(page)), names)
    assert isinstance(names["network"], rc.Network)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_reference_links_its_entries_together():
    for name in rc.__all__:
        entry = getattr(rc, name)
        if callable(entry) and not name.endswith(("Error", "Warning")):
            section = inspect.getdoc(entry).split("See Also\n--------\n")[1].split("\n\n")[0]
            for line in re.findall(r"^\S[^:\n]*", section, re.M):
                for target in line.strip(" ,").split(", "):
                    assert target.split(".")[0] in [*rc.__all__, "control"], name


@pytest.mark.parametrize("number", range(1, 6))
def test_a_notebook_can_be_read_without_running_it(number):
    (path,) = (ROOT / "examples/notebooks").glob(f"{number}_*")
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)
    assert "## Exercises" in "".join(cells[-1]["source"])
