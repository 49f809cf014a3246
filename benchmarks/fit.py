"""`polyax.fit` against a sweep of AdamW and against Optuna, on the workloads of `no_tuning`.

Every method chooses on validation data, keeps its best checkpoint and is scored on test data. A run
that is stopped goes on from its files. Pass `--redo` to run `fit` again, and Optuna where that
changes its number of trials.
"""

import math
import pathlib
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import polyax
from benchmarks import data, report
from benchmarks.no_tuning import entries
from benchmarks.no_tuning.run import in_parallel
from benchmarks.no_tuning.store import Runs, Trial, path_of, setup_of
from benchmarks.no_tuning.summary import LEVEL, Outcome
from benchmarks.no_tuning.training import Judge, Trainer
from benchmarks.no_tuning.tuning import SEEDS, place_of, tune, tune_adamw
from benchmarks.no_tuning.workloads import HELD_OUT, QUICK, TUNING, WORKLOADS

_CALLS_IN_A_RUN = 21  # of the validation function: the start, and ten times two candidates


def _decayed(setting: Any, steps: Any, shrinkage: Any = 2.0) -> Any:
    """AdamW with the weight decay that `fit` may try."""

    def matrices(params: Any) -> Any:
        rank = min(max(leaf.ndim for leaf in jax.tree.leaves(params)), 2)
        return jax.tree.map(lambda leaf: leaf.ndim >= rank, params)

    decay = 2 * shrinkage / (setting[0] * steps)
    return optax.adamw(entries.schedule(setting, steps), b2=0.99, weight_decay=decay, mask=matrices)


class Row(NamedTuple):
    """One workload. `scores`, `runs` and `seconds` have an entry for each method."""

    scores: dict[str, float]
    runs: dict[str, float]
    seconds: dict[str, float]


def _sweep(name: str, arguments: Any) -> tuple[Outcome, float, float]:
    """Tuned AdamW's test scores, and the runs and seconds that its search takes on one seed."""
    workload, seconds = WORKLOADS[name], {}
    plain = Runs(name, "AdamW", entries.TUNED["AdamW"], arguments, watched=True)
    decayed = Runs(name, "AdamW with weight decay", _decayed, arguments, watched=True)

    def validated(runs: Runs) -> Any:
        def scores(trial: Trial, seeds: int) -> np.ndarray:
            kept = runs.kept(trial, seeds)
            if trial[2] == 1:
                seconds[runs, trial] = kept[0, 2]
            return kept[:, 0]

        return scores

    (best, half), chosen = tune_adamw(workload, validated(plain)), plain
    if not workload.usual_rate:
        other = tune(validated(decayed), best[1:2], 1.0, SEEDS, place_of(best[0]), reach=1)
        if decayed.kept(other, SEEDS)[:, 0].mean() < plain.kept(best, SEEDS)[:, 0].mean():
            best, chosen = other, decayed
            half = tune(validated(decayed), best[1:2], 0.5, SEEDS, place_of(best[0]), reach=1)
    tests = (chosen.kept(trial, SEEDS)[:, 1] for trial in (best, half))
    untrained = plain((best[0], entries.LINEAR, 0.0), SEEDS) if workload.usual_rate else None
    if untrained is None:
        setup = setup_of(name, arguments.data_dir)
        untrained = np.array([Judge(workload, setup).test(setup.init(jax.random.key(0)))])
    return Outcome(best, *tests, untrained, {}, {}), len(seconds), sum(seconds.values())


def _fit(name: str, seed: int, arguments: Any) -> list[Any]:
    """The test scores of the search and of its first run, its runs, and its seconds.

    The first run is what `runs=1` gives. The seconds include tracing and compiling.
    """
    workload, setup = WORKLOADS[name], setup_of(name, arguments.data_dir)
    judge, first, scores = Judge(workload, setup), [None], []
    training, shared = judge.arrays
    params = setup.init(jax.random.key(seed))
    judge.validation(params)  # as for AdamW, compiling the score is not counted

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
    tests[1] = math.inf if result.runs[0].end == "diverged" else tests[1]
    return [*map(report.rounded, [*tests, result.steps / workload.steps, seconds])]


def _optuna(name: str, counts: list[int], arguments: Any) -> list[list[Any]]:
    """For each seed, the test score of TPE's best trial, and the seconds of its trials."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    setup, found = setup_of(name, arguments.data_dir), []
    trainer = Trainer(WORKLOADS[name], setup, lambda s, n: _decayed(s, n, s[2]), time.process_time)
    for seed, count in enumerate(counts):
        study = optuna.create_study(
            sampler=optuna.samplers.TPESampler(n_startup_trials=2, seed=seed)
        )
        results, began = [], time.process_time()
        for _ in range(count):
            trial = study.ask()
            rate = trial.suggest_float("rate", 1e-5, 1.0, log=True)
            shrinkage = trial.suggest_float("shrinkage", 1e-3, 10.0, log=True)
            results.append(trainer((rate, entries.LINEAR, shrinkage), seed, watched=True))
            study.tell(trial, min(results[-1].validation, 1e30))
        best = min(results, key=lambda result: result.validation)
        found.append([*map(report.rounded, (best.test, time.process_time() - began))])
    return found


def _measure(job: tuple[str, Any]) -> Row:
    name, arguments = job
    outcome, sweep_runs, sweep_seconds = _sweep(name, arguments)
    path, large = path_of(name, arguments.fits), WORKLOADS[name].usual_rate
    stored = report.load(path)
    if arguments.redo or not stored:
        before = [math.ceil(x[2]) for x in stored.get("fit", [])]
        stored["fit"] = [_fit(name, seed, arguments) for seed in range(1 if large else SEEDS)]
        if not large and (counts := [math.ceil(x[2]) for x in stored["fit"]]) != before:
            stored["Optuna"] = _optuna(name, counts, arguments)
        report.save(path, stored)
    fits = np.nan_to_num(np.array(stored["fit"], float), nan=np.inf)
    row = Row(
        {"fit": outcome.score(fits[:, 0]), "fit(runs=1)": outcome.score(fits[:, 1])},
        {"fit": fits[:, 2].mean(), "fit(runs=1)": 1, "AdamW's sweep": sweep_runs},
        {"fit": fits[0, 3], "AdamW's sweep": sweep_seconds},
    )
    if not large:
        trials = np.nan_to_num(np.array(stored["Optuna"], float), nan=np.inf)
        row.scores["Optuna"], row.seconds["Optuna"] = outcome.score(trials[:, 0]), trials[0, 1]
        row.runs["Optuna"] = np.ceil(fits[:, 2]).mean()
    return row


def _overview(rows: list[Row]) -> str:
    lines = []
    for method in ("fit", "fit(runs=1)", "Optuna", "AdamW's sweep"):
        scores, runs, seconds = (
            [c[method] for c in column if method in c] for column in zip(*rows, strict=True)
        )
        quality = ["", "", ""]
        if scores:
            level = f"{np.sum(np.array(scores) <= LEVEL)} of {len(scores)}"
            quality = [level, f"{np.median(scores):.2f}", f"{max(scores):.3g}"]
        if runs:
            lines.append(
                [method, *quality, f"{np.mean(runs):.1f}", f"{sum(seconds):.0f}" * bool(seconds)]
            )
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
    sets = {"quick": QUICK} if arguments.quick else {"tuning": TUNING, "held-out": HELD_OUT}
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
    methods = ["fit", "fit(runs=1)", "Optuna"]
    details = (
        [name, *(f"{row.scores.get(m, math.nan):.2f}" for m in methods), f"{row.runs['fit']:.1f}"]
        for name, row in rows.items()
    )
    print(report.table(["score", *methods, "runs of fit"], details))


if __name__ == "__main__":
    main()
