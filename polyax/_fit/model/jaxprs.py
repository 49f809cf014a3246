"""Reading the program that JAX has traced."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import jax

# JAX's own classes for these differ between its versions.
Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr without the constants that may come with it."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def bodies(equation: Equation) -> list[Jaxpr]:
    """Those of a call, a loop or the branches of a conditional."""
    settings = jax.tree.leaves(list(equation.params.values()))
    return [setting for setting in settings if hasattr(opened(setting), "eqns")]


def called(equation: Equation) -> Jaxpr | None:
    """The body of a plain call, whose inputs and outputs are those of the equation."""
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    if body is None or equation.primitive.name == "scan":
        return None
    same_inputs = len(opened(body).invars) == len(equation.invars)
    same_outputs = len(opened(body).outvars) == len(equation.outvars)
    return body if same_inputs and same_outputs else None


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """All of them, at any depth."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for body in bodies(equation):
            yield from equations(body)
