"""The package's surface and its layers."""

import ast

from support import ROOT, python

import polyax

LAYERS = [
    ("regularizers", "losses", "_formats"),
    ("_subproblem",),
    ("_stages",),
    ("_auto",),
    ("_wrappers", "_implicit"),
    ("_optimizers", "_accelerated"),
    ("_problems", "_fit"),
    ("_solvers",),
    ("_sweep", "plot", "demo", "_demo", "estimators", "_cross_validation", "__init__"),
]


def test_no_name_is_public_by_accident():
    for module in (polyax, polyax.losses, polyax.regularizers, polyax.plot):
        names = {name for name in vars(module) if not name.startswith("_")} - {"demo", "estimators"}
        assert names == set(module.__all__)
        assert all(getattr(module, name).__doc__ for name in names)


def test_a_layer_imports_only_from_those_under_it():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "polyax").rglob("*.py"):
        own = level.get(path.relative_to(ROOT).parts[1].removesuffix(".py"), -1)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("polyax"):
                parts = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(level.get(part, -1) <= own for part in parts), (path, node.module)


def test_importing_needs_no_extra():
    extras = {"flax", "matplotlib", "sklearn", "numba", "pandas", "cvxpy"}
    assert not extras & set(python("-c", "import polyax, sys; print(*sys.modules)").split())
