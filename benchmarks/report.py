"""Printing and saving what a benchmark measured."""

import json
import math
import os
import pathlib
import platform
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import optax

RESULTS = pathlib.Path(__file__).parent / "results"
FIGURES = pathlib.Path(__file__).parent.parent / "docs"


def machine() -> str:
    return (
        f"{os.cpu_count()} {platform.machine()} cores, "
        f"{jax.device_count()} × {jax.devices()[0].device_kind}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, Optax {optax.__version__}"
    )


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def rounded(number: float) -> float | None:
    """What JSON can hold of a result."""
    return float(f"{number:.7g}") if math.isfinite(number) else None


def load(path: pathlib.Path) -> dict[str, Any]:
    return json.loads(path.read_text()) if path.exists() else {}


def save(path: pathlib.Path, results: dict[str, Any]) -> None:
    """Writes JSON so that an interrupted run leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in results.items())
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(path)
