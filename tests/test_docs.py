"""Every `python` block of the manual runs, and so does every notebook.

A `py` block is a fragment, which only has to compile.
"""

import re

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from support import ROOT

import polyax

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [code for name, code in BLOCK.findall(page.read_text()) if name == language]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()).lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.program
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": page.stem}
    for code in blocks(page, "python"):
        exec(compile(code, page, "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_blocks_are_well_formed(page):
    assert {name for name, _ in BLOCK.findall(page.read_text())} <= {"python", "py", "sh", "text"}
    for code in blocks(page, "python") + blocks(page, "py"):
        compile(code, page, "exec")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_says_how_to_install_run_and_test():
    commands = "".join(blocks(ROOT / "README.md", "sh"))
    assert re.search(r"^pip install ", commands, re.MULTILINE)
    targets = set(re.findall(r"^make ([\w-]+)", commands, re.MULTILINE))
    defined = set(re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert {"demo", "test"} <= targets <= defined


def test_the_manual_has_every_public_name():
    for module, page in [
        (polyax, "api"),
        (polyax.losses, "solve"),
        (polyax.regularizers, "regularizers"),
    ]:
        named = set(re.findall(r"`(\w+)", (ROOT / "docs" / f"{page}.md").read_text()))
        assert not set(module.__all__) - named


@pytest.mark.program
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_is_stored_with_its_plots(path, tmp_path):
    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        return sum("image/png" in output.get("data", ()) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = plots(notebook)
    assert plots(nbclient.execute(notebook, cwd=tmp_path, timeout=300)) == stored > 0
