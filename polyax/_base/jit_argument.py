"""Objects that pass through `jax.jit` and `jax.vmap` as arguments."""

from typing import Any, ClassVar

import jax


class JitArgument:
    """Every subclass is a pytree whose leaves are its attributes, except those in `static`."""

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)

        def flatten(self: JitArgument) -> tuple[list[Any], Any]:
            fixed = tuple((name, getattr(self, name)) for name in cls.static)
            names = tuple(sorted(vars(self).keys() - cls.static))
            return [getattr(self, name) for name in names], (names, fixed)

        def unflatten(layout: Any, children: Any) -> JitArgument:
            self = object.__new__(cls)
            vars(self).update(zip(layout[0], children, strict=True), **dict(layout[1]))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"
