"""`polyax.fit` against sweeps of AdamW and of Muon, and ScheduleFree+, on equal terms.

Every method trains float32 parameters, scores them and their running average ten times on
validation data, keeps the best and is judged on test data. Just before `fit` is timed, so are
AdamW's compiling and one run, which counts for each run of its sweep. A run that is stopped goes on
from its files, unless other code has made them. Pass `--redo` to run `fit` and to time both again.
"""

import math
import pathlib
import time
from typing import Any, NamedTuple

import jax
import numpy as np

import polyax
from benchmarks import data, provenance, report
from benchmarks.no_tuning.entries import COSINE, LINEAR
from benchmarks.no_tuning.run import baseline, in_parallel
from benchmarks.no_tuning.store import path_of, setup_of, sources_of
from benchmarks.no_tuning.summary import LEVEL, Outcome
from benchmarks.no_tuning.sweeps import Choice, Sweep
from benchmarks.no_tuning.training import Judge, copied
from benchmarks.no_tuning.tuning import SEEDS
from benchmarks.no_tuning.workloads import BLIND, HELD_OUT, QUICK, TUNING, WORKLOADS
from polyax._base.versions import QUICK_CPU_COMPILER

_CALLS_IN_A_RUN = 21  # of the validation function: the start, and ten times two candidates
_BOTH = "fit, against the better of AdamW and Muon"
_METHODS = "fit", "fit(runs=1)", _BOTH, "AdamW", "Muon", "ScheduleFree+"


class Row(NamedTuple):
    """One workload.

    Attributes:
        scores: Each method's.
        runs: How many each method makes.
        time: The seconds of `fit` over those of AdamW's sweep, with the quicker of two compilers.
        time_by_default: The same, if the sweep has XLA's default options.
    """

    scores: dict[str, float]
    runs: dict[str, float]
    time: float
    time_by_default: float


class Peers(NamedTuple):
    """Each peer's search and test scores, AdamW's best settings, and the unit of a score."""

    sweeps: dict[str, Sweep]
    tests: dict[str, np.ndarray]
    best: Choice
    unit: float


def _peers(name: str, arguments: Any) -> Peers:
    """A pretrained model is too slow for the whole. It gets AdamW's rate, on one seed, and the unit
    that `no_tuning` has measured.
    """
    adamw = Sweep(name, "AdamW", arguments)
    setup = setup_of(name, arguments.data_dir)
    if rate := WORKLOADS[name].usual_rate:
        best = adamw.near(((rate, LINEAR, 1.0), 0.0), 1)
        unit = baseline((name, arguments))[0].unit
        return Peers({"AdamW": adamw}, {"AdamW": adamw.test(best, 1)}, best, unit)
    muon = Sweep(name, "Muon", arguments)
    free = Sweep(name, "ScheduleFree+", arguments)
    best = adamw.with_decay(adamw.tuned(0.0, (LINEAR, COSINE), 1.0, SEEDS))
    tests = {
        "AdamW": adamw.test(best),
        "Muon": muon.test(muon.near(best, 1)),
        "ScheduleFree+": free.test(free.best_of(*(((1, 0, 1), s) for s in (0, 2)), seeds=1)),
    }
    untrained = np.array([Judge(WORKLOADS[name], setup).test(setup.init(jax.random.key(0)))])
    halved = adamw.test(adamw.near(best, SEEDS, 0.5))
    unit = Outcome(best[0], tests["AdamW"], halved, untrained, {}).unit
    return Peers({"AdamW": adamw, "Muon": muon, "ScheduleFree+": free}, tests, best, unit)


def _fit(name: str, seed: int, arguments: Any) -> list[Any]:
    """The test scores of the search and of its first run, its runs, and its seconds.

    The first run is what `runs=1` gives. The seconds include tracing and compiling.
    """
    jax.clear_caches()
    workload = WORKLOADS[name]
    setup = setup_of(name, arguments.data_dir)
    judge = Judge(workload, setup)
    first = [None]
    scores = []
    training, shared = judge.arrays
    params = setup.init(jax.random.key(seed))
    judge.validation(params).block_until_ready()  # compiling the score counts for nobody

    def validation(tree: Any) -> float:
        scores.append(float(judge.validation(tree[0])))
        if len(scores) <= _CALLS_IN_A_RUN and not scores[-1] > np.nanmin(scores):
            first[0] = copied(tree[0])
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


def _sweep_seconds(name: str, peers: Peers) -> list[float]:
    """With XLA's default options, and on a small workload also with those that `fit` may take."""
    options = [None] if WORKLOADS[name].usual_rate else [None, QUICK_CPU_COMPILER]
    return [round(peers.sweeps["AdamW"].seconds(peers.best, own), 3) for own in options]


def _measure(job: tuple[str, Any]) -> Row:
    name, arguments = job
    peers = _peers(name, arguments)
    path = path_of(name, arguments.fits)
    seeds = 1 if WORKLOADS[name].usual_rate else SEEDS
    stored = report.load(path)
    code = provenance.of(*sources_of(name), *provenance.FIT)
    if arguments.redo or stored.get("fit's code") != code:
        stored["fit's code"] = code
        stored["AdamW seconds"] = _sweep_seconds(name, peers)
        stored["fit"] = [_fit(name, seed, arguments) for seed in range(seeds)]
        report.save(path, stored)
    jax.clear_caches()
    fits = np.nan_to_num(np.array(stored["fit"], float), nan=np.inf)
    tests, first_tests, runs, seconds = fits.T
    means = {peer: scores.mean() for peer, scores in peers.tests.items()}
    means |= {"fit": tests.mean(), "fit(runs=1)": first_tests.mean()}
    scores = {m: (mean - means["AdamW"]) / peers.unit for m, mean in means.items() if m != "AdamW"}
    if "Muon" in scores:
        scores[_BOTH] = scores["fit"] - min(scores["Muon"], 0)
    return Row(
        scores=scores,
        runs={"fit": runs.mean()} | {peer: len(own.tried) for peer, own in peers.sweeps.items()},
        time=seconds.mean() / min(stored["AdamW seconds"]),
        time_by_default=seconds.mean() / stored["AdamW seconds"][0],
    )


def _overview(rows: list[Row]) -> str:
    lines = []
    for method in _METHODS:
        scores = [row.scores[method] for row in rows if method in row.scores]
        runs = [row.runs[method] for row in rows if method in row.runs]
        quality = ["", "", ""]
        if scores:
            level = f"{np.sum(np.array(scores) <= LEVEL)} of {len(scores)}"
            quality = [level, f"{np.median(scores):.2f}", f"{max(scores):.3g}"]
        if scores or runs:
            lines.append([method, *quality, f"{np.mean(runs):.2f}" if runs else ""])
    return report.table(["", "level", "median", "worst", "runs"], lines)


def _times(rows: list[Row]) -> str:
    ratios = {
        "with the quicker compiler": [row.time for row in rows],
        "with XLA's defaults": [row.time_by_default for row in rows],
    }
    lines = (
        [name, *(f"{x:.2f}" for x in np.quantile(own, [0.5, 0, 1]))] for name, own in ratios.items()
    )
    return report.table(["fit's seconds over those of the sweep", "median", "best", "worst"], lines)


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
                print(_times(chosen))
    small = [row for name, row in rows.items() if not WORKLOADS[name].usual_rate]
    if small:
        print("All the small workloads\n", _times(small), sep="\n")
    methods = ["fit", "fit(runs=1)", "Muon", "ScheduleFree+"]
    details = (
        [
            name,
            *(f"{row.scores.get(m, math.nan):.2f}" for m in methods),
            f"{row.runs['fit']:.1f}",
            f"{row.time:.2f}",
        ]
        for name, row in rows.items()
    )
    print(report.table(["score", *methods, "runs of fit", "its seconds / AdamW's"], details))


if __name__ == "__main__":
    main()
