"""The package's surface and its layers."""

import ast
import importlib.metadata
import re
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT, python

import polyax

LAYERS = [
    ("regularizers", "losses"),
    ("_core",),
    ("_leaves",),
    ("_stages",),
    ("_auto",),
    ("_state", "_wrappers", "_implicit"),
    ("_optimizers", "_accelerated"),
    ("_problems", "_fit"),
    ("_solvers",),
    ("_sweep", "plot", "demo", "_demo", "estimators", "_cross_validation", "__init__"),
]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DEVELOPERS_EXTRAS = {"core-test", "test", "trainers", "docs", "lint", "h100"}
USERS_EXTRAS = sorted(EXTRAS.keys() - DEVELOPERS_EXTRAS)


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


def requirements_of(extra):
    """All that `pip install "polyax[extra]"` asks for, through nested extras too."""
    for requirement in map(Requirement, PROJECT["dependencies"] + EXTRAS[extra]):
        if requirement.name == "polyax":
            for nested in requirement.extras:
                yield from requirements_of(nested)
        else:
            yield requirement


def test_all_that_is_imported_is_declared():
    declared = {requirement.name for x in USERS_EXTRAS for requirement in requirements_of(x)}
    imported = set()
    for path in (ROOT / "polyax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            if isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    providers = importlib.metadata.packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"polyax"}
    assert {name for name in foreign if not declared & set(providers[name])} == set()


def bounds_on(names, extra):
    return {
        bound
        for requirement in requirements_of(extra)
        if requirement.name.lower() in names
        for bound in requirement.specifier
    }


@pytest.mark.parametrize("extra", USERS_EXTRAS)
def test_no_extra_of_a_user_caps_jax(extra):
    """A downgrade would leave the CUDA plugin at another version."""
    assert {bound.operator for bound in bounds_on({"jax", "jaxlib"}, extra)} == {">="}


@pytest.mark.parametrize("extra", USERS_EXTRAS)
def test_no_extra_of_a_user_bounds_tokenizers(extra):
    """Each release of `transformers` takes a narrow range, which a lower bound can miss too."""
    assert not bounds_on({"tokenizers"}, extra)


def test_a_cap_in_a_nested_extra_is_found():
    assert "<" in {bound.operator for bound in bounds_on({"jax"}, "test")}


def test_nothing_that_a_user_runs_imports_nnx():
    """NNX uses JAX's private names, and so may not import beside the newest JAX."""
    patterns = ["README.md", "docs/tutorial.md", "notebooks/*.ipynb"]
    patterns += ["polyax/**/*.py", "examples/*.py", "benchmarks/**/*.py"]
    paths = [path for pattern in patterns for path in ROOT.glob(pattern)]
    statement = re.compile(r"from flax import .*\bnnx\b|(from|import) flax\.nnx")
    assert [path for path in paths if statement.search(path.read_text("utf-8"))] == []
