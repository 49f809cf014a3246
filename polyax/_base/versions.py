"""What differs between the oldest and the newest JAX that Polyax supports."""

from typing import Any

import jax
import jax.experimental

enable_x64: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
new_ref: Any = vars(jax)["new_ref" if hasattr(jax, "new_ref") else "array_ref"]

# XLA's options for a CPU that halve the time to compile, for a step that is about a tenth slower.
QUICK_CPU_COMPILER: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # later ones have no other way to emit a kernel
    QUICK_CPU_COMPILER["xla_cpu_use_fusion_emitters"] = False


def varying_axes(array: Any) -> frozenset[Any]:
    """The `shard_map` axes along which JAX knows that `array` differs between devices."""
    if array is None:
        return frozenset()
    kind: Any = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def on_mesh_of(other: Any, array: Any) -> Any:
    """`array`, replicated on the explicit mesh of `other` if it is on none. Old JAX insists."""
    mesh = jax.typeof(other).sharding.mesh
    if jax.sharding.AxisType.Explicit in mesh.axis_types and jax.typeof(array).sharding.mesh.empty:
        return jax.sharding.reshard(array, jax.sharding.NamedSharding(mesh, jax.P()))
    return array
