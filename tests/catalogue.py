"""Every public optimizer, and a small finite sum that supplies every argument of `update`."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

import polyax
from polyax import regularizers

BATCHES = 3


@dataclasses.dataclass(frozen=True)
class Entry:
    make: Callable
    numbers: dict  # the hyperparameters that may be traced
    fixed: dict = dataclasses.field(default_factory=dict)
    polyak: bool = False

    def build(self, **numbers):
        return self.make(**(self.numbers | numbers), **self.fixed)

    @property
    def first(self):
        return next(iter(self.numbers))


def _stages(learning_rate, scale):
    return optax.chain(
        polyax.precondition_by_group(scale),
        polyax.average_model(accumulator_dtype=jnp.bfloat16),
        polyax.precondition_by_adagrad(),
        polyax.proximal_weight_decay(0.1),
        polyax.regularize(regularizers.l2_ball(3.0)),
        polyax.truncated_step(learning_rate),
    )


def _clipped(learning_rate, max_norm):
    return optax.chain(polyax.clip_model(max_norm), polyax.momo_adam(learning_rate, lower_bound=-1))


def _around(wrapper, inner, **fixed):
    return lambda learning_rate: wrapper(inner(learning_rate), **fixed)


RATE = {"learning_rate": 0.25}
DECAYED = RATE | {"weight_decay": 0.125, "lower_bound": -1.0}
LASSO = {"regularizer": regularizers.l1(0.01)}
TERMS = {"num_batches": BATCHES}
SMOOTH = {"smoothness": 4.0}
STRONG = SMOOTH | {"strong_convexity": 0.25}
_polyak = functools.partial(Entry, polyak=True)

OPTIMIZERS = {
    "auto": Entry(polyax.auto, {"scale": 2.0, "weight_decay": 0.125}, {"num_steps": 100}),
    "auto_anytime": Entry(
        polyax.auto, {"scale": 2.0, "max_norm": 2.0}, LASSO | {"preconditioner": "adam"}
    ),
    "auto_muon": Entry(
        polyax.auto,
        {"scale": 2.0, "max_rate": 0.5},
        {"num_steps": 100, "preconditioner": "muon", "matrices": True},
    ),
    "soap": Entry(polyax.soap, RATE | {"b2": 0.875, "weight_decay": 0.125}),
    "momo_soap": _polyak(polyax.momo_soap, DECAYED),
    "clipped": _polyak(_clipped, RATE | {"max_norm": 2.0}),
    "with_loss": _polyak(_around(polyax.with_loss, polyax.momo, loss_fn=optax.tree.norm), RATE),
    "sps": _polyak(polyax.sps, {"learning_rate": 2.0, "c": 0.5}),
    "prox_sps": _polyak(polyax.prox_sps, DECAYED | {"learning_rate": 2.0}, LASSO),
    "momo": _polyak(polyax.momo, DECAYED | {"beta": 0.5}, {"adapt_lower_bound": True}),
    "momo_adam": _polyak(polyax.momo_adam, DECAYED | {"b1": 0.5, "b2": 0.875, "eps": 2.0**-20}),
    "momo_adabelief": _polyak(polyax.momo_adabelief, DECAYED),
    "stages": _polyak(_stages, RATE | {"scale": 0.5}),
    "prox_sgd": Entry(polyax.prox_sgd, RATE, LASSO),
    "prox_adagrad": Entry(polyax.prox_adagrad, RATE, LASSO),
    "truncate": _polyak(_around(polyax.truncate, optax.sgd), {"learning_rate": 8.0}),
    "accumulate": _polyak(_around(polyax.accumulate, polyax.momo, every=2), RATE),
    "skip_nonfinite": _polyak(_around(polyax.skip_nonfinite, polyax.momo_adam), RATE),
    "svrg": Entry(polyax.svrg, RATE, LASSO | {"period": 2, "snapshot": "average"}),
    "saga": Entry(polyax.saga, RATE, LASSO | TERMS),
    "prox_linear": Entry(polyax.prox_linear, RATE, LASSO | {"loss": polyax.losses.squared()}),
    "snspp": Entry(polyax.snspp, RATE, {"loss": polyax.losses.pseudo_huber(1.0), "period": 2}),
    "sp": _polyak(polyax.sp, RATE | {"momentum": 0.5}),
    "taps": _polyak(polyax.taps, RATE | {"target": 0.125}, {"num_examples": BATCHES}),
    "motaps": _polyak(
        polyax.motaps, RATE | {"target_rate": 0.5, "momentum": 0.5}, {"num_examples": BATCHES}
    ),
    "g_tm": Entry(polyax.g_tm, STRONG),
    "tm": Entry(polyax.tm, STRONG),
    "nag": Entry(polyax.nag, STRONG),
    "ogm_g": Entry(polyax.ogm_g, SMOOTH, {"num_steps": 8}),
    "m_ogm_g": Entry(polyax.m_ogm_g, SMOOTH, {"num_steps": 8, "nag_steps": 2}),
    "bs_svrg": Entry(polyax.bs_svrg, STRONG, {"period": 2}),
    "bs_saga": Entry(polyax.bs_saga, STRONG, TERMS),
    "bs_point_saga": Entry(polyax.bs_point_saga, STRONG, TERMS),
    "acc_svrg_g": Entry(polyax.acc_svrg_g, SMOOTH, TERMS | {"output": "sampled"}),
    "r_acc_svrg_g": Entry(polyax.r_acc_svrg_g, SMOOTH | {"tolerance": 2.0**-10}, TERMS),
    "am1_sgd": Entry(polyax.am1_sgd, RATE | {"momentum": 0.5}, LASSO | {"period": 2}),
    "am2_sgd": Entry(polyax.am2_sgd, RATE | {"momentum": 0.5}, {"period": 2, "restarts": (4,)}),
    "ingd": Entry(
        polyax.ingd,
        RATE | {"max_step": 0.5, "momentum": 0.5, "perturbation": 2.0**-10},
        {"num_steps": 1000},
    ),
}


def _wide(leaf):
    return leaf.astype(jnp.float64 if leaf.dtype == jnp.float64 else jnp.float32)


def _add(terms):
    terms = list(terms)
    dtype = jnp.float64 if any(term.dtype == jnp.float64 for term in terms) else jnp.float32
    return sum(term.astype(dtype) for term in terms)


def loss(params, centre):
    """Half the squared distance of every entry from `centre`."""
    leaves = map(_wide, jax.tree.leaves(params))
    return _add(jnp.sum((x - jnp.asarray(centre, x.dtype)) ** 2) / 2 for x in leaves)


def step(tx, params, state, count, **more):
    """One step on the batch number `count` modulo `BATCHES`, whose centre is a quarter of that."""
    index = count % BATCHES
    centre = jnp.asarray(index, jnp.float32) / 4

    def prox_fn(point, size):
        def prox(x):
            t, c = (jnp.asarray(number, _wide(x).dtype) for number in (size, centre))
            return ((_wide(x) + t * c) / (1 + t)).astype(x.dtype)

        return jax.tree.map(prox, point)

    def model_fn(point):
        total = _add(jnp.sum(_wide(x)) for x in jax.tree.leaves(point))
        return jnp.stack([total, total / 2])

    value, gradient = jax.value_and_grad(loss)(params, centre)
    updates, state = tx.update(
        gradient,
        state,
        params,
        value=value,
        index=index,
        grad_fn=lambda point: jax.grad(loss)(point, centre),
        full_grad_fn=lambda point: jax.grad(loss)(point, 0.25),
        prox_fn=prox_fn,
        model_fn=model_fn,
        targets=jnp.stack([centre, centre]),
        **more,
    )
    return updates, state


def advance(tx, carry, count, **more):
    updates, state = step(tx, *carry, count, **more)
    return optax.apply_updates(carry[0], updates), state


def run(tx, params, steps=5, **more):
    """The parameters and the state after some steps in `lax.scan`."""

    def body(carry, count):
        return advance(tx, carry, count, **more), None

    return jax.lax.scan(body, (params, tx.init(params)), jnp.arange(steps, dtype=jnp.int32))[0]


def start():
    return {"w": jnp.array([[1.0, -2.0], [0.5, 1.5]]), "b": jnp.array([2.0, -1.0])}
