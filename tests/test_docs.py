"""The manual's code runs. The gallery's examples are run by the Sphinx build."""

import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mbs_model as mbs

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^ *```python *\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    """Each block's code, padded so that a traceback gives its line in the page."""
    text = text_of(page)
    return [
        "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])
        for match in BLOCK.finditer(text)
    ]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Files go to an empty folder, and plots to no screen."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page):
    codes, namespace = blocks(page), {"__name__": "__main__"}
    assert len(codes) == text_of(page).count("```python")
    for code in codes:
        exec(compile(code, str(page), "exec"), namespace)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", text_of(ROOT / "docs/api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(mbs.__all__)


def test_no_example_escapes_the_gallery():
    """The build runs only numbered scripts, in folders that have a header."""
    assert [script.name for script in ROOT.glob("examples/*.py")] == ["quickstart.py"]
    scripts = sorted(ROOT.glob("examples/[0-9]_*/*.py"))
    assert [int(script.name[:2]) for script in scripts] == [*range(1, len(scripts) + 1)]
    for script in scripts:
        assert (script.parent / "GALLERY_HEADER.rst").exists()
        assert text_of(script).splitlines()[1].endswith("?") and ".. math::" in text_of(script)


def test_the_quickstart_saves_a_picture_and_its_solvers_agree(tmp_path):
    script = runpy.run_path(str(ROOT / "examples/quickstart.py"))
    for admm, clarabel in (script["curves"], script["surfaces"]):
        assert (admm.solver, clarabel.solver) == ("admm", "clarabel")
        assert admm.objective == pytest.approx(clarabel.objective, rel=1e-5)
    assert plt.imread(tmp_path / "quickstart.png").std() > 0


def test_the_papers_quick_setting_writes_all_that_its_page_shows(tmp_path):
    script = ROOT / "examples/paper/run.py"
    subprocess.run([sys.executable, script, "--quick", "--out", tmp_path], check=True)
    shown = set(re.findall(r"_paper/(\w+\.\w+)", text_of(ROOT / "docs/paper.md")))
    assert {file.name for file in tmp_path.iterdir()} == shown

    # Interpolation of degree k has an error of order m^-(k+1).
    rows = re.findall(r"Interpolation error \| (\d) .* (\S+) \|", text_of(tmp_path / "rates.md"))
    assert {int(k): float(slope) for k, slope in rows} == pytest.approx(
        {0: -1, 1: -2, 2: -3}, abs=0.05
    )
