"""The manual is true: its code runs, its links lead somewhere, and it covers every public name."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import ppdzd_blocks as pz
from ppdzd_blocks import blocks, diagrams

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = runpy.run_path(str(ROOT / "gallery/tools/reference.py"))
GALLERY = runpy.run_path(str(ROOT / "gallery/tools/build.py"))
PUBLIC = {n: v for module in (pz, blocks, diagrams) for n, v in REFERENCE["public"](module).items()}
# A word in a page's code, and the library that it needs.
EXTRAS = {"OpcUaPlant(": "asyncua", "import pandapower": "pandapower", "from gest_api": "gest_api"}


def code_of(page):
    """The page's Python, with every other line blank, so that a traceback points into the page."""
    text = page.read_text("utf-8")
    pieces = re.split(r"(?ms)(?<=^```python\n)(.*?)(?=^```$)", text)
    return "".join(piece if i % 2 else "\n" * piece.count("\n") for i, piece in enumerate(pieces))


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p).strip()], ids=lambda p: p.name)
def test_the_code_of_a_page_runs_without_a_warning(page, tmp_path, monkeypatch, recwarn):
    for word, library in EXTRAS.items():
        if word in code_of(page):
            pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "manual"})
    assert not [
        w.message
        for w in recwarn
        if w.category is diagrams.TuningWarning and w.filename == str(page)
    ]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "gallery/README.md"], ids=lambda p: p.name)
def test_links_lead_somewhere_and_no_python_is_left_out_of_the_tests(page):
    text = page.read_text("utf-8")
    assert not re.search(r"(?m)^```py(thon3)?$", text)
    prose = re.sub(r"(?ms)^```.*?^```$|`[^`\n]*`", "", text)
    links = re.findall(r'(?:\]\(|src=")([^)"#:]+)[)"#]', prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    thing = PUBLIC[name]
    assert thing.__doc__ and not thing.__doc__.startswith(f"{name}(")  # a dataclass's default
    if inspect.isclass(thing):
        assert [n for n, member in REFERENCE["members"](thing).items() if not member.__doc__] == []
        if issubclass(thing, pz.Block) and thing is not pz.Block:
            assert "Ports:" in thing.__doc__


def test_the_generated_pages_are_current():
    assert (ROOT / "docs/reference.md").read_text("utf-8") == REFERENCE["page"](), "make reference"
    assert REFERENCE["CATALOGUE"].read_text("utf-8") == REFERENCE["catalogue"](), "make reference"
    assert (ROOT / "gallery/README.md").read_text("utf-8") == GALLERY["index"](), "make gallery"


@pytest.mark.parametrize("name", GALLERY["SECTIONS"]["Wiring"].split())
def test_a_wiring_example_runs_and_is_healthy(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert GALLERY["run_script"](name) == []
    assert {path.name for path in tmp_path.iterdir()} == {f"{name}.png", f"{name}-diagram.svg"}
