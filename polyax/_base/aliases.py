"""Type aliases."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax

Tree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array
ScalarOrSchedule: TypeAlias = Scalar | Callable[[jax.Array], Any]
Mask: TypeAlias = Tree | Callable[[Tree], Tree] | None
Transformation: TypeAlias = optax.GradientTransformationExtraArgs
