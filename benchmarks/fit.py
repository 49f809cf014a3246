"""`polyax.fit` against sweeps of AdamW and of Muon, and ScheduleFree+, on equal terms.

Every method trains float32 parameters, scores them and their running average ten times on
validation data, keeps the best and is judged on test data. Seconds include compiling the steps. A
run that is stopped goes on from its files. Pass `--redo` to run `fit` again.
"""

import math
import pathlib
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import polyax
from benchmarks import data, report
from benchmarks.no_tuning.entries import COSINE, LINEAR
from benchmarks.no_tuning.run import baseline, in_parallel
from benchmarks.no_tuning.store import path_of, setup_of
from benchmarks.no_tuning.summary import LEVEL, Outcome
from benchmarks.no_tuning.sweeps import Sweep
from benchmarks.no_tuning.training import Judge
from benchmarks.no_tuning.tuning import SEEDS
from benchmarks.no_tuning.workloads import BLIND, HELD_OUT, QUICK, TUNING, WORKLOADS

_CALLS_IN_A_RUN = 21  # of the validation function: the start, and ten times two candidates
_BOTH = "fit, against the better of AdamW and Muon"
_METHODS = "fit", "fit(runs=1)", _BOTH, "AdamW", "Muon", "ScheduleFree+"


class Row(NamedTuple):
    """One workload. `scores`, `runs` and `seconds` have an entry for each method."""

    scores: dict[str, float]
    runs: dict[str, float]
    seconds: dict[str, float]


def _peers(name: str, arguments: Any) -> tuple[dict[str, Sweep], dict[str, np.ndarray], float]:
    """Each peer's search and test scores, and the unit of a score.

    A pretrained model is too slow for the whole. It gets AdamW's rate, on one seed, and the unit
    that `no_tuning` has measured.
    """
    adamw, setup = Sweep(name, "AdamW", arguments), setup_of(name, arguments.data_dir)
    if rate := WORKLOADS[name].usual_rate:
        tests = adamw.test(adamw.near(((rate, LINEAR, 1.0), 0.0), 1), 1)
        return {"AdamW": adamw}, {"AdamW": tests}, baseline((name, arguments))[0].unit
    muon, free = Sweep(name, "Muon", arguments), Sweep(name, "ScheduleFree+", arguments)
    best = adamw.with_decay(adamw.tuned(0.0, (LINEAR, COSINE), 1.0, SEEDS))
    tests = {
        "AdamW": adamw.test(best),
        "Muon": muon.test(muon.near(best, 1)),
        "ScheduleFree+": free.test(free.best_of(*(((1, 0, 1), s) for s in (0, 2)), seeds=1)),
    }
    untrained = np.array([Judge(WORKLOADS[name], setup).test(setup.init(jax.random.key(0)))])
    halved = adamw.test(adamw.near(best, SEEDS, 0.5))
    unit = Outcome(best[0], tests["AdamW"], halved, untrained, {}).unit
    return {"AdamW": adamw, "Muon": muon, "ScheduleFree+": free}, tests, unit


def _fit(name: str, seed: int, arguments: Any) -> list[Any]:
    """The test scores of the search and of its first run, its runs, and its seconds.

    The first run is what `runs=1` gives. The seconds include tracing and compiling.
    """
    workload, setup = WORKLOADS[name], setup_of(name, arguments.data_dir)
    judge, first, scores = Judge(workload, setup), [None], []
    training, shared = judge.arrays
    params = setup.init(jax.random.key(seed))
    judge.validation(params).block_until_ready()  # compiling the score counts for nobody

    def validation(tree: Any) -> float:
        scores.append(float(judge.validation(tree[0])))
        if len(scores) <= _CALLS_IN_A_RUN and not scores[-1] > np.nanmin(scores):
            first[0] = jax.tree.map(jnp.copy, tree[0])
        return scores[-1]

    began = time.process_time()
    result = polyax.fit(
        lambda tree, batch, key: setup.loss(tree[0], batch, key, tree[1]),
        (params, shared),
        training or None,
        num_steps=workload.steps,
        batch_size=workload.batch_size if training else None,
        validation=validation,
        frozen=(False, True),
        key=seed,
    )
    seconds = time.process_time() - began
    tests = [float(judge.test(found)) for found in (result.params[0], first[0])]
    return [*map(report.rounded, [*tests, result.steps / workload.steps, seconds])]


def _measure(job: tuple[str, Any]) -> Row:
    name, arguments = job
    sweeps, tests, unit = _peers(name, arguments)
    path, seeds = path_of(name, arguments.fits), 1 if WORKLOADS[name].usual_rate else SEEDS
    stored = report.load(path)
    if arguments.redo or "fit" not in stored:
        stored["fit"] = [_fit(name, seed, arguments) for seed in range(seeds)]
        report.save(path, stored)
    jax.clear_caches()
    fits = np.nan_to_num(np.array(stored["fit"], float), nan=np.inf)
    means = {peer: scores.mean() for peer, scores in tests.items()}
    means |= {"fit": fits[:, 0].mean(), "fit(runs=1)": fits[:, 1].mean()}
    scores = {m: (mean - means["AdamW"]) / unit for m, mean in means.items() if m != "AdamW"}
    if "Muon" in scores:
        scores[_BOTH] = scores["fit"] - min(scores["Muon"], 0)
    return Row(
        scores,
        {"fit": fits[:, 2].mean()} | {peer: len(sweep.tried) for peer, sweep in sweeps.items()},
        {"fit": fits[0, 3]} | {peer: sweep.seconds() for peer, sweep in sweeps.items()},
    )


def _overview(rows: list[Row]) -> str:
    lines = []
    for method in _METHODS:
        scores, runs, seconds = (
            [c[method] for c in column if method in c] for column in zip(*rows, strict=True)
        )
        quality, costs = ["", "", ""], ["", ""]
        if scores:
            level = f"{np.sum(np.array(scores) <= LEVEL)} of {len(scores)}"
            quality = [level, f"{np.median(scores):.2f}", f"{max(scores):.3g}"]
        if runs:
            costs = [f"{np.mean(runs):.2f}", f"{sum(seconds):.0f}"]
        if scores or runs:
            lines.append([method, *quality, *costs])
    return report.table(["", "level", "median", "worst", "runs", "seconds"], lines)


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="one workload, which needs no data")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--redo", action="store_true")
    parser.add_argument("--output", type=pathlib.Path, default=report.RESULTS / "no_tuning")
    parser.add_argument("--fits", type=pathlib.Path, default=report.RESULTS / "fit")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    sets = {"tuning": TUNING, "held-out": HELD_OUT, "blind": BLIND}
    sets = {"quick": QUICK} if arguments.quick else sets
    names = [name for name in arguments.only if any(name in group for group in sets.values())]
    jobs = [(name, arguments) for name in names]
    rows = dict(zip(names, in_parallel(_measure, jobs, arguments.workers), strict=True))
    print(report.machine())
    for title, group in sets.items():
        for kind, large in [("small", False), ("pretrained", True)]:
            if chosen := [
                rows[n] for n in group if n in rows and bool(group[n].usual_rate) == large
            ]:
                print(f"The {kind} {title} workloads\n", _overview(chosen), sep="\n")
    methods = ["fit", "fit(runs=1)", "Muon", "ScheduleFree+"]
    details = (
        [
            name,
            *(f"{row.scores.get(m, math.nan):.2f}" for m in methods),
            f"{row.runs['fit']:.1f}",
            f"{row.seconds['fit'] / row.seconds['AdamW']:.2f}",
        ]
        for name, row in rows.items()
    )
    print(report.table(["score", *methods, "runs of fit", "its seconds / AdamW's"], details))


if __name__ == "__main__":
    main()
