"""What XLA's GPU compiler makes of an update. Kernels and bytes do not depend on the clock."""

import dataclasses
import functools
import importlib.util

import optax
import pytest

import polyax
from benchmarks.accelerator.models import ResNet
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
    [("adam", 175, 15.5, 1.0), ("soap", 290, 28, 2.0), ("muon", 320, 39, 2.0)],
)
def test_an_update_stays_within_its_kernels_and_bytes(preconditioner, kernels, copies, temporary):
    found = update(preconditioner)
    assert found.kernels <= kernels
    assert found.copies_moved <= copies
    assert found.temporary_copies <= temporary


@needs_the_compiler
def test_a_step_compiles_whatever_the_layout_of_a_gradient():
    """cuDNN lays a kernel's gradient out in another order than the kernel."""
    model = ResNet((256,), stem_stride=2, side=16, rows=32, dtype="bfloat16")
    tx = polyax.auto(1000, preconditioner="adam")
    assert estimate.of_a_step(model, tx, estimate.mesh_of(1), whole=True).kernels > 0


@needs_the_compiler
def test_the_layers_on_a_mesh_share_their_collectives():
    model = dataclasses.replace(MODELS["small"], depth=8)  # of 34 matrices
    found = estimate.of_a_step(model, polyax.auto(1000), estimate.mesh_of(8), whole=False)
    assert 0 < found.collectives <= 50
