"""Whether a `checkpoint_dir` is that of this call. A function is known by the numbers it gives."""

import json
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from polyax._base import trees
from polyax._fit import findings
from polyax._fit.arrays import digest, is_key, on_host
from polyax._fit.batches import Feed, Position
from polyax._fit.checkpoints import Folder
from polyax._fit.loop import Plan, Search
from polyax._fit.model import Model, Weights
from polyax._fit.run import Settings
from polyax._fit.scoring import finite, last_reading

# By these shares, numbers may differ on the same devices, and where sums are split in another way.
_ROUNDING, _OTHER_ROUNDING = 1e-4, 3e-2


def disturbed(weights: Weights) -> Weights:
    """Other parameters nearby. Many losses agree at the start, as those of all classifiers do."""

    def disturb(leaf: jax.Array) -> jax.Array:
        wave = jnp.zeros_like(leaf)
        for axis in range(leaf.ndim):
            wave = 1.7 * wave + jax.lax.broadcasted_iota(leaf.dtype, leaf.shape, axis) % 101
        return leaf + (0.1 * jnp.abs(leaf) + 0.02) * jnp.cos(2.4 * wave + 1)

    shardings = jax.tree.map(lambda leaf: leaf.sharding, weights.trained)
    return weights._replace(
        trained=jax.jit(lambda x: jax.tree.map(disturb, x), out_shardings=shardings)(
            weights.trained
        )
    )


def _first_batch(plan: Plan) -> Any:
    return jax.tree.map(lambda x: x if is_key(x) else on_host(x), plan.data.first.batch(0))


def _rate(plan: Plan, feed: Feed) -> float:
    """The first rates of a user's optimizer. Those of `auto`'s rule may change with a release."""
    carry = plan.stepper.start()
    for _ in range(1 if "at_floor" in plan.stepper.reports else 3):
        carry = plan.stepper.advance(carry, Settings(1.0, 0.0), feed)[0]
    return float(carry.rate)


def _same(ours: Any, theirs: Any, tolerance: float) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return all(_same(*pair, tolerance) for pair in zip(ours, theirs, strict=True))
    if isinstance(ours, float) and isinstance(theirs, float):
        unknown = not math.isfinite(ours) and not math.isfinite(theirs)
        return unknown or math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=1e-12)
    return bool(ours == theirs)


def _is_random(plan: Plan, weights: Weights, score: float) -> bool:
    return any(plan.judge(weights) != score for _ in range(3))


def _stored_batch(folder: Folder, own: Any) -> Any:
    """The folder's batch, or None if it is of another kind than `own`, or cannot be read."""
    structure, arrays = trees.structure(own), folder.stored_batch()
    if arrays is None or str(structure) != folder.header["batch"]:
        return None
    pairs = zip(jax.tree.leaves(own), arrays, strict=True)
    return structure.unflatten(x if isinstance(x, jax.Array) else stored for x, stored in pairs)


def _numbers_of_layout_1(plan: Plan, model: Model, own: bool) -> dict[str, Any]:
    if not plan.data.source.steady or model.has_modes:
        return {}
    found = {"loss_fn": finite(plan.judge.loss(model.start, plan.judge.sample.feeds))}
    steady = own and "at_floor" not in plan.stepper.reports
    return found | ({"optimizer": _rate(plan, plan.data.first)} if steady else {})


def _numbers(batch: Any, parts: int, plan: Plan, model: Model, own: bool) -> dict[str, Any]:
    """What a user's optimizer gives on a batch, and the loss if that is cut into `parts`."""
    feed, meter = plan.data.layout.deliver(Feed(batch)), plan.judge.training_loss.in_parts(parts)
    later = last_reading(model, feed, jax.random.key(0), plan.num_steps)(disturbed(model.start))
    losses = [finite(meter(weights, [feed])) for weights in (model.start, later)]
    found = {"batch": str(trees.structure(batch)), "loss_fn": losses}
    first = plan.data.first if plan.data.source.steady else feed
    return found | ({"optimizer": _rate(plan, first)} if own else {})


def _starts_as_before(plan: Plan, stored: Any, between_runs: bool) -> bool:
    """Whether a loader gives the folder's batch first. The next run would start it once more."""
    feeds = [plan.data.first]
    if between_runs:
        feeds += plan.data.feeds(Position(), [1], 1, ahead=False)
    return stored is not None and all(digest(x.batch(0)) == digest(stored) for x in feeds)


def attach(folder: Folder, plan: Plan, model: Model, search: Search, call: dict[str, Any]) -> None:
    """Claims a new folder, or takes the search to where this call's folder has it."""
    header, judge = folder.header, plan.judge
    devices = plan.data.layout.default.device_set
    setting = {
        "processes": plan.hosts.count,
        "devices": f"{len(devices)} {next(iter(devices)).device_kind} {plan.data.layout.mesh}",
        "micro_batches": model.parts,
    }
    identity = call | {
        "params": digest((model.start.trained, model.fixed)),
        "model_state": digest(model.start.state),
        "data": plan.data.identity(),
        "the state of the optimizer": str(trees.layout(plan.stepper.blank.optimizer)[1]),
    }
    own, steady, batch = call["metric"] is None, plan.data.source.steady, _first_batch(plan)
    if layout_1 := header.get("format") == 1:
        numbers = _numbers_of_layout_1(plan, model, own)
    else:
        if header:
            stored = _stored_batch(folder, batch)
            same = steady and header["processes"] == plan.hosts.count  # as their digest confirms
            batch = batch if stored is None and same else stored
        parts = header.get("micro_batches", model.parts)
        known = batch is not None or plan.data.first.arrays is None
        numbers = _numbers(batch, parts, plan, model, own) if known else {}
    identity = json.loads(json.dumps(identity | numbers | {"validation": search.initial_score}))
    if not header:
        arrays = [on_host(leaf) for leaf in jax.tree.leaves(batch)]
        folder.claim(identity | setting, arrays)

    changed = {name for name, value in setting.items() if header.get(name, value) != value}
    tolerance = _OTHER_ROUNDING if changed - {"micro_batches"} else _ROUNDING
    # Layout 1 scored a loss in its training mode, at the clocks of the start.
    older = layout_1 and bool(model.has_modes or model.clocks.read)
    comparable = not older and (judge.validated or steady)
    comparable &= "micro_batches" not in changed and (judge.validated or "processes" not in changed)
    excused = {"optimizer"} if changed else set[str]()
    excused |= {"data"} if "processes" in changed else set()
    excused |= set() if comparable and "validation" in header else {"validation"}
    differing = {
        k for k, v in identity.items() if header and not _same(v, header.get(k), tolerance)
    }
    if "validation" in differing - excused and _is_random(plan, model.start, search.initial_score):
        excused, comparable = excused | {"validation"}, False
    if names := [name for name in identity if name in differing - excused]:
        raise folder.refusal(f"is from another call, which differs in: {', '.join(names)}")

    if (moment := folder.load(plan.stepper.blank, model.start)) is None:
        return
    if "processes" in changed and ("data" in differing or not steady):
        warnings.warn(findings.OTHER_PROCESSES.format(header["processes"]), stacklevel=3)
    elif not (steady or layout_1 or _starts_as_before(plan, batch, moment.carry is None)):
        warnings.warn(findings.OTHER_BATCHES, stacklevel=3)
    search.resume(moment)
    recorded, weights = search.winner()
    if older or "micro_batches" in changed or not (comparable or judge.validated):
        search.score_again()  # the stored scores were taken in another way
    elif comparable:
        score = judge(weights)
        if not _same(recorded, score, max(tolerance, 1e-2)) and not _is_random(
            plan, weights, score
        ):
            raise folder.refusal(
                "is from another model, which differs in `loss_fn`, `metric` or `validation`: its "
                f"best parameters had a score of {recorded:.5g}, and have {score:.5g} in this call"
            )
