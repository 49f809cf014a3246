"""Estimates an update, or a whole step, for an H100. It needs no GPU, but JAX's CUDA plugin.

pip install ".[h100]"
JAX_PLATFORMS=cpu python -m benchmarks.h100 --models GPT-2 --whole --devices 8
"""

import argparse

import jax
import optax

from benchmarks import report
from benchmarks.accelerator import optimizers
from benchmarks.costs import compiling
from benchmarks.h100 import estimate
from benchmarks.h100.models import MODELS

_OPTIMIZERS = {
    optimizer.name: optimizer.build(optimizers.Settings(num_steps=1000))
    for optimizer in (
        optimizers.OPTAX_ADAMW,
        optimizers.OPTAX_MUON,
        optimizers.AUTO_ADAM,
        optimizers.AUTO_MUON,
        optimizers.AUTO,
    )
} | compiling.OTHERS
_HEADER = [
    "kernels",
    "collectives",
    "copies moved",
    "usual ms (estimate)",
    "worst ms (estimate)",
    "temporary copies",
    "s to compile",
]


def _row(found: estimate.Estimate) -> list[object]:
    return [
        found.kernels,
        found.collectives,
        f"{found.copies_moved:.1f}",
        f"{1e3 * found.usual_seconds:.2f}",
        f"{1e3 * found.worst_seconds:.2f}",
        f"{found.temporary_copies:.1f}",
        f"{found.compile_seconds:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS)[:-2])
    parser.add_argument("--optimizers", nargs="+", choices=_OPTIMIZERS, default=list(_OPTIMIZERS))
    parser.add_argument("--devices", type=int, default=1, help="which share each matrix's rows")
    parser.add_argument("--whole", action="store_true", help="with the forward and backward pass")
    arguments = parser.parse_args()
    mesh = estimate.mesh_of(arguments.devices)
    print(f"JAX {jax.__version__}, Optax {optax.__version__}, {mesh.size} described H100\n")
    for title in arguments.models:
        rows = []
        for name in arguments.optimizers:
            found = estimate.of_a_step(
                MODELS[title], _OPTIMIZERS[name], mesh, whole=arguments.whole
            )
            rows.append([name, *_row(found)])
        print(report.table([title, *_HEADER], rows), flush=True)


if __name__ == "__main__":
    main()
