"""Which arguments a user's function takes."""

import inspect
from collections.abc import Callable


def _accepts(function: Callable[..., object], count: int, **keywords: object) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **keywords)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def _parameters(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except ValueError:
        return {}


def wants_state(function: Callable[..., object], count: int) -> bool:
    """An optional argument after the first `count` is the state only if its name says so."""
    if not _accepts(function, count):
        return True
    optional = list(_parameters(function))[count:]
    return bool(optional) and "state" in optional[0]


def has_modes(loss_fn: Callable[..., object], stateful: bool) -> bool:
    """Whether it takes `train`, and the user has not bound that to False."""
    count = 4 if stateful else 3
    if "train" in _parameters(loss_fn) and _accepts(loss_fn, count, train=True):
        return getattr(loss_fn, "keywords", {}).get("train", True) is not False
    if not _accepts(loss_fn, count):
        arguments = "params, batch, key, model_state" if stateful else "params, batch, key"
        raise TypeError(
            f"`loss_fn` must take `({arguments})`, even if it has no use for the batch or the key."
        )
    return False


def preset(function: Callable[..., object], name: str, otherwise: object) -> object:
    """The value that a keyword has by `functools.partial`, or by default."""
    if name in getattr(function, "keywords", {}):
        return function.keywords[name]  # type: ignore[attr-defined]
    parameter = _parameters(function).get(name)
    if parameter is None or parameter.default is parameter.empty or parameter.default is None:
        return otherwise
    return parameter.default
