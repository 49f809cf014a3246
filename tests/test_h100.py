"""What XLA's GPU compiler makes of an update. Kernels and bytes do not depend on the clock."""

import functools
import importlib.util

import optax
import pytest

import polyax
from benchmarks.h100 import estimate, hlo
from benchmarks.h100.models import MODELS

needs_the_compiler = pytest.mark.skipif(
    importlib.util.find_spec("jax_cuda12_plugin") is None, reason="`make test-h100` installs it"
)

PROGRAM = """
%halved (a: f32[8,4]) -> f32[2,4] {
  %a = f32[8,4]{1,0} parameter(0)
  ROOT %rows = f32[2,4]{1,0} slice(%a), slice={[0:2], [0:4]}
}
%idle (b: f32[8,4]) -> f32[8,4] {
  ROOT %b = f32[8,4]{1,0} parameter(0)
}
%busy (c: f32[8,4]) -> f32[8,4] {
  %c = f32[8,4]{1,0} parameter(0)
  ROOT %product = f32[8,8]{1,0} dot(%c, %c), lhs_contracting_dims={1}, rhs_contracting_dims={1}
}
ENTRY %main (x: f32[8,4]) -> f32[8,4] {
  %x = f32[8,4]{1,0} parameter(0)
  %fused = f32[2,4]{1,0} fusion(%x), kind=kLoop, calls=%halved
  ROOT %either = f32[8,4]{1,0} conditional(%x, %x), branch_computations={%idle, %busy}
}
"""


def test_the_bytes_and_the_products_of_a_program_are_counted():
    launches = list(hlo.Program.parse(PROGRAM).launches())
    assert [kernel.bytes for kernel in estimate.taken(launches, min)] == [2 * 32, 0]
    product = list(estimate.taken(launches, max))[-1]
    assert (product.bytes, product.flops) == (2 * 128 + 256, 2 * 8 * 8 * 4)


@functools.cache
def update(preconditioner):
    tx = optax.adamw(1e-3)
    if preconditioner is not None:
        tx = polyax.auto(1000, preconditioner=preconditioner)
    return estimate.of_a_step(MODELS["small"], tx, estimate.mesh_of(1), whole=False)


@needs_the_compiler
def test_adamw_reads_four_copies_and_writes_three():
    assert update(None).copies_moved == pytest.approx(7, abs=0.1)


@needs_the_compiler
@pytest.mark.parametrize(
    ("preconditioner", "kernels", "copies", "temporary"),
    [("adam", 180, 15.5, 1.0), ("soap", 510, 47, 3.3)],
)
def test_an_update_stays_within_its_kernels_and_bytes(preconditioner, kernels, copies, temporary):
    found = update(preconditioner)
    assert found.kernels <= kernels
    assert found.copies_moved <= copies
    assert found.temporary_copies <= temporary
