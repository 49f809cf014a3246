"""Numba's machine code on disk, after an upgrade and after damage."""

import shutil

import numba
import pytest
from support import ROOT, python

from polyax._solvers import kernel_cache

SWEEP = """
import numpy as np
from polyax._solvers.linear import coordinate_descent, sweeping

path = sweeping.fastest(coordinate_descent.gram_path, 1000)
settings = np.array([[0.0, 0.0], [0.0, 0.0], [-np.inf, -np.inf], [np.inf, np.inf]])
hessian = np.array([[2.0, 1.0], [1.0, 2.0]])
print(*path(hessian, np.array([-4.0, -5.0]), settings, np.ones(1), 1e-20)[0].round(6))
"""


def double(number):
    return 2 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def write_times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nb[ic]")}


def test_machine_code_is_loaded_and_not_compiled_again(cache):
    assert kernel_cache.compiled(double)(3) == 6
    written = write_times(cache)
    assert sorted(path.suffix for path in written) == [".nbc", ".nbi"]
    assert kernel_cache.compiled(double)(4) == 8
    assert write_times(cache) == written


@pytest.mark.parametrize("share_kept", [0, 0.05, 0.5, 0.99])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"], ids=["index", "data"])
def test_a_file_that_was_cut_short_is_written_anew(pattern, share_kept, cache):
    kernel_cache.compiled(double)(3)
    (path,) = cache.rglob(pattern)
    content = path.read_bytes()
    damaged = content[: int(share_kept * len(content))]
    path.write_bytes(damaged)

    assert kernel_cache.compiled(double)(4) == 8
    assert len(path.read_bytes()) > len(damaged)
    mended = write_times(cache)
    assert kernel_cache.compiled(double)(5) == 10
    assert write_times(cache) == mended


@pytest.mark.slow
def test_a_changed_helper_in_another_file_takes_effect(tmp_path):
    package = tmp_path / "polyax"
    shutil.copytree(ROOT / "polyax", package, ignore=shutil.ignore_patterns("__pycache__"))

    def solution():
        return python("-c", SWEEP, cwd=tmp_path, PYTHONPATH=str(tmp_path)).split()

    assert solution() == ["1.0", "2.0"]
    helpers = package / "_solvers" / "linear" / "compiled_sweeps.py"
    # With this change the sweeps see a Hessian that is a quarter larger.
    helpers.write_text(helpers.read_text().replace("factor * row[i]", "1.25 * factor * row[i]"))
    assert solution() == ["0.8", "1.6"]
