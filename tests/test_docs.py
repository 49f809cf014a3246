"""Every code block of the manual runs, and so does every notebook."""

import re

import nbclient
import nbformat
import pytest
from support import ROOT

import polyax

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text, namespace = page.read_text(), {"__name__": page.stem}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page, "exec"), namespace)
        else:  # `.ci/run` runs these
            assert re.findall(r"^\w+ \w+", code, re.MULTILINE) == [
                "make demo",
                "make test",
                "make docs",
            ]
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [heading.replace(" ", "-") for heading in headings]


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
