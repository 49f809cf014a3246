"""Every `python` block of the manual runs, and so does every notebook.

A `py` block is a fragment, which has to compile and to pass only keywords that exist. Every public
name is listed in the manual, and used in code that runs.
"""

import ast
import doctest
import functools
import inspect
import pkgutil
import re

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from support import QUICK_TO_COMPILE, ROOT

import polyax

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_public_module = pytest.mark.parametrize(
    ("module", "page"),
    [(polyax, "api"), (polyax.losses, "solve"), (polyax.regularizers, "regularizers")],
    ids=["polyax", "losses", "regularizers"],
)


def blocks(page, language):
    return [code for name, code in BLOCK.findall(page.read_text()) if name == language]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()).lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def doctests(path):
    """The code of each docstring in a file, less what doctest skips or expects to fail."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            examples = doctest.DocTestParser().get_examples(ast.get_docstring(node) or "")
            running = [x for x in examples if not x.options.get(doctest.SKIP) and not x.exc_msg]
            yield "".join(example.source for example in running)


def scripts_that_tests_run():
    """The examples whose paths some test passes to an interpreter."""
    tests = [ROOT / "tests" / "test_examples.py", ROOT / "tests" / "test_pretrained.py"]
    nodes = [node for path in tests for node in ast.walk(ast.parse(path.read_text()))]
    constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
    return [path for path in ROOT.glob("examples/*.py") if f"examples/{path.name}" in constants]


def executed_programs():
    """The source of each doctest, page, example and notebook that the tests run."""
    for path in ROOT.glob("polyax/**/*.py"):
        yield from doctests(path)
    for page in PAGES:
        yield "".join(blocks(page, "python"))
    for path in scripts_that_tests_run():
        yield path.read_text()
    for path in NOTEBOOKS:
        cells = nbformat.read(path, 4).cells
        yield "\n".join(cell.source for cell in cells if cell.cell_type == "code")


def imported_names(tree):
    """The full name for each name that a program imports. A fragment may assume `polyax`."""
    full_names = {"polyax": "polyax"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            full_names |= {alias.asname: alias.name for alias in node.names if alias.asname}
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                full_names[alias.asname or alias.name] = f"{node.module}.{alias.name}"
    return full_names


def full_name(node, imports):
    """Such as "polyax.losses.huber", or "" for an expression that is no imported name."""
    if isinstance(node, ast.Name):
        return imports.get(node.id, "")
    if isinstance(node, ast.Attribute):
        owner = full_name(node.value, imports)
        return owner and f"{owner}.{node.attr}"
    return ""


def used_names(code):
    """What a program calls, passes, subclasses or reads from. To import or annotate is no use."""
    tree = ast.parse(code)
    imports = imported_names(tree)
    idle = set()
    for node in ast.walk(tree):
        for annotation in (getattr(node, "annotation", None), getattr(node, "returns", None)):
            if annotation is not None:
                idle.update(ast.walk(annotation))
        if isinstance(node, ast.Expr):
            idle.add(node.value)  # a name that is a statement by itself
    return {full_name(node, imports) for node in ast.walk(tree) if node not in idle} - {""}


@functools.cache
def names_in_executed_code():
    return set().union(*map(used_names, executed_programs()))


def unknown_keywords(code):
    """Each `function(keyword=)` in the calls to Polyax that the real signature lacks."""
    tree = ast.parse(code)
    imports = imported_names(tree)
    unknown = []
    for call in ast.walk(tree):
        name = full_name(call.func, imports) if isinstance(call, ast.Call) else ""
        if not name.startswith("polyax."):
            continue
        signature = inspect.signature(pkgutil.resolve_name(name))
        for keyword in filter(None, (keyword.arg for keyword in call.keywords)):
            try:
                signature.bind_partial(**{keyword: None})
            except TypeError:
                unknown.append(f"{name}({keyword}=)")
    return unknown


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


@each_public_module
def test_every_public_name_is_listed_in_the_manual_and_used_in_code_that_runs(module, page):
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / f"{page}.md").read_text()))
    assert not set(module.__all__) - listed
    public = {f"{module.__name__}.{name}" for name in module.__all__}
    unused = sorted(public - names_in_executed_code())
    assert not unused, f"Give each of these an `Example:` in its docstring: {', '.join(unused)}"


@pytest.mark.parametrize(
    ("code", "is_used"),
    [
        ("polyax.losses.huber(1.0)", True),
        ("from polyax import losses as known\nknown.huber(1.0)", True),
        ("from polyax.losses import huber\nmap(huber, widths)", True),
        ("from polyax.losses import huber", False),
        ("polyax.losses.huber", False),
        ("print('polyax.losses.huber(1.0)')  # polyax.losses.huber(1.0)", False),
        ("def fit(loss: polyax.losses.huber): ...", False),
        ("optax.losses.huber(1.0)", False),
    ],
)
def test_a_mention_is_no_use(code, is_used):
    assert ("polyax.losses.huber" in used_names(code)) == is_used


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "py")], ids=lambda p: p.name)
def test_a_pages_fragments_pass_keywords_that_exist(page):
    assert not unknown_keywords("".join(blocks(page, "python") + blocks(page, "py")))


def test_a_misspelled_keyword_is_found():
    code = "optax.chain(polyax.momo(learning_rate=1.0, weigth_decay=0.1, **more), other=1)"
    assert unknown_keywords(code) == ["polyax.momo(weigth_decay=)"]


@pytest.mark.program
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_a_notebook_runs_and_is_stored_with_its_plots(path, tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", QUICK_TO_COMPILE["XLA_FLAGS"])

    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        return sum("image/png" in output.get("data", ()) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = plots(notebook)
    assert plots(nbclient.execute(notebook, cwd=tmp_path, timeout=300)) == stored > 0
