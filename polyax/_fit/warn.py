"""Warnings that point at the user's call of `fit`, however deep in it they arise."""

import inspect
import pathlib
import traceback
import warnings

_PACKAGE = pathlib.Path(__file__).parent


def warn(message: str) -> None:
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    ours = [_PACKAGE in pathlib.Path(frame.f_code.co_filename).parents for frame in frames]
    outermost = max(depth for depth, is_ours in enumerate(ours) if is_ours)
    warnings.warn(message, stacklevel=outermost + 2)
