"""MkDocs hooks that make the README the home page, and a reference page for each public module."""

import pathlib
import re

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = pathlib.Path(__file__).parents[2]
MODULES = ["polyax", "polyax.losses", "polyax.regularizers", "polyax.plot", "polyax.estimators"]
# Code is matched too, so that what looks like a link inside it stays as it is.
CODE_OR_LINK = re.compile(
    r"```.*?```|`[^`]*`|(?P<bang>!?)\[(?P<text>[^\[\]]*)\]\((?P<target>[^()\s]+)\)", re.DOTALL
)


def _reference(module: griffe.Module) -> str:
    """A page with the module's docstring and every name in its `__all__`, but for submodules."""
    names = sorted(map(str, module.exports), key=str.lower)
    entries = [f"::: {module.path}.{name}" for name in names if not module[name].is_module]
    return "\n\n".join([f"# {module.path}", module.docstring.value, *entries])


def on_config(config: MkDocsConfig) -> None:
    config.nav[-1]["Reference"] += [f"reference/{module}.md" for module in MODULES]


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    package = griffe.load("polyax", search_paths=[ROOT])
    for module in MODULES:
        page = _reference(package.modules_collection[module])
        files.append(File.generated(config, f"reference/{module}.md", content=page))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links to files of the repository that the site lacks, such as notebooks, become text."""
    docs = ROOT / "docs"

    def relink(match: re.Match[str]) -> str:
        target = match["target"]
        if not target or target.startswith("#") or ":" in target:
            return match[0]
        path = ((ROOT if page.is_homepage else docs) / target.partition("#")[0]).resolve()
        if path == (ROOT / "README.md").resolve():
            target = target.replace("../README.md", "index.md")
        elif path.exists() and not path.is_relative_to(docs.resolve()):
            return match["text"]
        return f"{match['bang']}[{match['text']}]({target.removeprefix('docs/')})"

    return CODE_OR_LINK.sub(relink, markdown)
