"""A hash of the code that made a result, by which a stale result is known and run again."""

import ast
import functools
import hashlib
import inspect
import pathlib
from types import ModuleType

import polyax

_PACKAGE = pathlib.Path(polyax.__file__).parent
OPTIMIZERS = tuple(
    _PACKAGE / name for name in ("_base", "_core", "_leaves", "_stages", "_auto", "_optimizers")
)
FIT = (*OPTIMIZERS, _PACKAGE / "_fit")


def of(*sources: pathlib.Path | ModuleType) -> str:
    """That of some modules and folders. Comments, docstrings and the layout do not count."""
    digest = hashlib.sha256()
    for source in sources:
        place = pathlib.Path(inspect.getfile(source)) if inspect.ismodule(source) else source
        for path in sorted(place.rglob("*.py")) if place.is_dir() else [place]:
            digest.update(_code(path).encode())
    return digest.hexdigest()[:12]


@functools.cache
def _code(path: pathlib.Path) -> str:
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        has_a_docstring = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if has_a_docstring and ast.get_docstring(node) is not None:
            del node.body[0]
    return "".join(ast.unparse(tree).split())
