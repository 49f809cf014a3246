"""Switches each mechanism of `auto` off in turn, and lists what then fails.

Each runs on the small tuning workloads, from one compilation a workload, since the switches are
traced. A mechanism that serves a kind of job which no workload has names the test that shows it.
"""

import argparse
import contextlib
import functools
import importlib
import pathlib
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import data, provenance, report
from benchmarks.no_tuning import run, store
from benchmarks.no_tuning.summary import LEVEL
from benchmarks.no_tuning.training import Trainer
from benchmarks.no_tuning.workloads import OTHER_TUNING, TUNING, WORKLOADS
from polyax._auto import constants, rate
from polyax._base import trees
from polyax._stages.soap import clamps, levelling

_SEEDS = 2
_HARM = 0.5  # the loss of score from which on a workload counts as harmed; seeds differ by less
_DEFAULTS = constants.Constants()
_TESTS = pathlib.Path(__file__).parent.parent / "tests" / "optimizers"

Patch = Callable[[jax.Array], contextlib.AbstractContextManager[object]]


class Mechanism(NamedTuple):
    """One of `auto`'s, and how to switch it off.

    Attributes:
        name: As in the manual.
        without: The constants at which it has no effect.
        patch: Where no constant does that, a context in which it is off unless its switch is on.
        test: The name of a test that fails without it.
    """

    name: str
    without: dict[str, float] | None = None
    patch: Patch | None = None
    test: str | None = None


def _replacing(owner: object, name: str, otherwise: Callable[..., object]) -> Patch:
    """While it is off, a function gives what `otherwise` makes of it and of its arguments."""
    original = getattr(owner, name)

    def patch(is_on: jax.Array) -> contextlib.AbstractContextManager[object]:
        def either(*arguments: object, **keywords: object) -> object:
            usual = original(*arguments, **keywords)
            return trees.select(is_on, usual, otherwise(original, *arguments))

        return mock.patch.object(owner, name, either)

    return patch


def _nesterov(is_on: jax.Array) -> contextlib.AbstractContextManager[object]:
    def either(beta: float, nesterov: bool) -> optax.GradientTransformationExtraArgs:
        ahead = polyax.momentum(beta, nesterov=nesterov)
        plain = polyax.momentum(beta)

        def update(*arguments: object, **keywords: object) -> tuple[polyax.Subproblem, object]:
            usual, state = ahead.update(*arguments, **keywords)
            other, _ = plain.update(*arguments, **keywords)
            slope = trees.select(is_on, usual.slope, other.slope)
            share = jnp.where(is_on, usual.newest_share, other.newest_share)
            return usual.replace(slope=slope, newest_share=share), state

        return ahead._replace(update=update)

    module = importlib.import_module("polyax._optimizers.auto")
    return mock.patch.object(module, "average_gradients", either)


def _rising_at_once(choose: Callable[..., rate.Rate], *arguments: object) -> rate.Rate:
    *others, step, rule = arguments
    return choose(*others, jnp.ones_like(step), rule)


_FAR = 1e6
MECHANISMS = [
    Mechanism("weight", {"clip": 1e15}, test="corrupt_batches_cost_little"),
    Mechanism(
        "moments in units of the usual length",
        patch=_replacing(polyax.Subproblem, "rescaled", lambda _, __, average, *___: average),
        test="a_corrupt_first_batch_is_forgotten",
    ),
    Mechanism("losses in those units", {"forgetting": 0.0}),
    Mechanism("outer clip", {"many_entries": 1e30}, test="gradients_that_arrive_clipped"),
    Mechanism("Nesterov", patch=_nesterov),
    Mechanism("relative ε", {"relative_eps": 0.0}),
    Mechanism(
        "Muon's iteration",
        patch=_replacing(levelling, "_with_levelling", lambda _, __, basis: basis),
    ),
    Mechanism(
        "no rotation under a clamp",
        patch=_replacing(
            clamps, "_is_clamped", lambda _, matrices, __: jnp.zeros(len(matrices), bool)
        ),
        test="a_leaf_that_the_user_clamps",
    ),
    Mechanism("largest D⁻¹", {"largest_inverse": 1e15}, test="a_weak_penalty_does_not_erase"),
    Mechanism("sizes", {"flatness_power": 0.0}, test="the_unit_of_length_does_not_matter"),
    Mechanism("pace", {"pace": 1e5}, test="a_temperature_does_not_run_away"),
    Mechanism("entry's size", {"entry_size": 1e15}, test="a_distant_mean_does_not_throw"),
    Mechanism("short direction", {"least_rms": 0.0}),
    Mechanism("steady gradient", {"steady_gain": 0.0}),
    Mechanism("rounding errors", {"rounding_errors": 0.0}, test="the_keys_bias_moves_no_further"),
    Mechanism("Polyak step size", {"boldness": _FAR}),
    Mechanism("hidden regret", {"hidden_regret": 0.0}),
    Mechanism("floor", {"highest_floor": 0.0}, test="a_surrogate_that_is_always_zero"),
    Mechanism("highest floor", {"highest_floor": 1.0}),
    Mechanism("indifference", {"indifference": 0.0}),
    Mechanism("slow rise", patch=_replacing(rate, "choose", _rising_at_once)),
    Mechanism(
        "ceiling",
        {"drift": _FAR * _DEFAULTS.drift, "highest_floor": _DEFAULTS.highest_floor / _FAR},
        test="a_loss_that_falls_by_itself",
    ),
]


@contextlib.contextmanager
def switched(are_on: Sequence[jax.Array]) -> Iterator[None]:
    """`auto` must be both built and traced inside."""
    changes: dict[str, jax.Array] = {}
    with contextlib.ExitStack() as stack:
        for mechanism, is_on in zip(MECHANISMS, are_on, strict=True):
            for name, value in (mechanism.without or {}).items():
                changes[name] = jnp.where(is_on, changes.get(name, getattr(_DEFAULTS, name)), value)
            if mechanism.patch is not None:
                stack.enter_context(mechanism.patch(is_on))
        with constants.replaced(**changes):
            yield


def _auto(switches: jax.Array, steps: int) -> optax.GradientTransformationExtraArgs:
    def update(*arguments: object, **keywords: object) -> tuple[optax.Updates, optax.OptState]:
        with switched(switches > 0):
            return polyax.auto(steps).update(*arguments, **keywords)

    return polyax.auto(steps)._replace(update=update)


def _scores(job: tuple[str, argparse.Namespace]) -> list[float]:
    """With all the mechanisms, and then without each."""
    name, arguments = job
    path = store.path_of(name, arguments.ablations)
    code = provenance.of(*store.sources_of(name), *provenance.OPTIMIZERS, pathlib.Path(__file__))
    if report.load(path).get("code") != code:
        outcome, _ = run.baseline(job)
        trainer = Trainer(WORKLOADS[name], store.setup_of(name, arguments.data_dir), _auto)
        settings = 1 - np.eye(1 + len(MECHANISMS))[:, 1:]
        finals = [[trainer(own, seed).final for seed in range(_SEEDS)] for own in settings]
        scores = [report.rounded(outcome.score(np.array(own))) for own in finals]
        report.save(path, {"code": code, "scores": scores})
    return np.nan_to_num(np.array(report.load(path)["scores"], float), nan=np.inf).tolist()


def _run_the_test(number: int) -> int:
    import pytest

    mechanism = MECHANISMS[number]
    with contextlib.ExitStack() as stack:
        stack.enter_context(constants.replaced(**mechanism.without or {}))
        if mechanism.patch is not None:
            stack.enter_context(mechanism.patch(np.False_))
        return pytest.main(["-qx", str(_TESTS), "-k", mechanism.test])


def _verdict(job: tuple[str, int]) -> str:
    test = MECHANISMS[job[1]].test
    if test is None:
        return ""
    command = [sys.executable, "-m", "benchmarks.ablations", "--test", str(job[1])]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return f"{test} {'fails' if 'AssertionError' in done.stdout else 'does not fail'}"


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "no_tuning")
    parser.add_argument("--ablations", type=pathlib.Path, default=report.RESULTS / "ablations")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--test", type=int, help="runs only the test of this mechanism, without it")
    arguments = parser.parse_args()
    if arguments.test is not None:
        sys.exit(_run_the_test(arguments.test))

    in_parallel = functools.partial(run.in_parallel, workers=arguments.workers)
    names = [name for name in TUNING | OTHER_TUNING if not WORKLOADS[name].usual_rate]
    whole, *ablated = np.transpose(in_parallel(_scores, [(name, arguments) for name in names]))
    verdicts = in_parallel(_verdict, [(x.name, number) for number, x in enumerate(MECHANISMS)])
    rows = [["nothing", np.sum(whole <= LEVEL), f"{np.median(whole):.2f}", "", ""]]
    for mechanism, scores, verdict in zip(MECHANISMS, ablated, verdicts, strict=True):
        harmed = [i for i in np.argsort(whole - scores) if scores[i] > whole[i] + _HARM]
        worst = ", ".join(f"{names[i]} ({whole[i]:.2g} to {scores[i]:.2g})" for i in harmed[:4])
        level = np.sum(scores <= LEVEL)
        rows.append([mechanism.name, level, f"{np.median(scores):.2f}", worst, verdict])
    header = ["without", f"level of {len(names)}", "median", "most harmed", "test"]
    print(report.machine(), report.table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
