"""PPO balances a pole on a cart, with no learning rate. The full return is 500.

The method is that of Schulman et al., *Proximal Policy Optimization Algorithms*, 2017, and the
cart that of Barto, Sutton and Anderson, 1983.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import polyax

EPOCHS = MINIBATCHES = 4


class CartPole:
    """The state is the cart's place and speed, and the pole's angle and speed."""

    longest, discount = 500, 0.99
    rounds, worlds, horizon = 200, 4, 128  # each round collects `horizon` steps in each world
    outputs = 2  # of the policy's network: the logits of a push to the left and to the right

    def reset(self, key: jax.Array) -> jax.Array:
        return 0.05 * jax.random.uniform(key, (4,), minval=-1)

    def observe(self, state: jax.Array) -> jax.Array:
        return state

    def move(self, state: jax.Array, action: jax.Array) -> tuple[jax.Array, Any, Any]:
        """The next state, the reward, and whether the episode is lost."""
        _, speed, angle, spin = state
        push = (jnp.where(action == 1, 10, -10) + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
        torque = 9.8 * jnp.sin(angle) - push * jnp.cos(angle)
        turning = torque / (2 / 3 - jnp.cos(angle) ** 2 / 22)
        state += 0.02 * jnp.stack([speed, push - turning * jnp.cos(angle) / 22, spin, turning])
        return state, 1.0, (jnp.abs(state[0]) > 2.4) | (jnp.abs(state[2]) > jnp.pi / 15)

    def sample(self, policy: jax.Array, key: jax.Array) -> jax.Array:
        return jax.random.categorical(key, policy)

    def log_chance(self, policy: jax.Array, action: jax.Array) -> jax.Array:
        return -optax.softmax_cross_entropy_with_integer_labels(policy, action)

    def entropy(self, policy: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy(policy, nn.softmax(policy))


class Agent(nn.Module):
    """One network for the policy, and one for the value of a state."""

    outputs: int

    @nn.compact
    def __call__(self, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
        def network(x: jax.Array, outputs: int, gain: float) -> jax.Array:
            for _ in range(2):
                x = nn.tanh(nn.Dense(64, kernel_init=nn.initializers.orthogonal(2**0.5))(x))
            return nn.Dense(outputs, kernel_init=nn.initializers.orthogonal(gain))(x)

        return network(seen, self.outputs, 0.01), network(seen, 1, 1.0)[..., 0]


class Experience(NamedTuple):
    seen: jax.Array
    action: jax.Array
    log_chance: jax.Array
    advantage: jax.Array
    target: jax.Array


def step_or_reset(task: Any, world: Any, action: jax.Array, key: jax.Array) -> Any:
    """A world is a state and its age. Also returns the reward, the next state, and how it ended."""
    after, reward, lost = task.move(world[0], action)
    over = lost | (world[1] + 1 == task.longest)
    world = jnp.where(over, task.reset(key), after), jnp.where(over, 0, world[1] + 1)
    return world, (reward, after, lost, over)


def collect(task: Any, agent: Any, world: Any, key: jax.Array) -> tuple[Any, Experience]:
    """Acts in one world, and estimates each action's advantage."""

    def act(world: Any, keys: jax.Array) -> Any:
        policy, value = agent(seen := task.observe(world[0]))
        action = task.sample(policy, keys[0])
        world, outcome = step_or_reset(task, world, action, keys[1])
        return world, (seen, action, task.log_chance(policy, action), value, outcome)

    def look_back(later: jax.Array, now: Any) -> Any:
        return (now[0] + 0.95 * task.discount * ~now[1] * later,) * 2

    world, (*acted, values, outcome) = jax.lax.scan(
        act, world, jax.random.split(key, (task.horizon, 2))
    )
    rewards, after, lost, over = outcome
    errors = rewards + task.discount * ~lost * agent(jax.vmap(task.observe)(after))[1] - values
    advantages = jax.lax.scan(look_back, jnp.zeros(()), (errors, over), reverse=True)[1]
    return world, Experience(*acted, advantages, advantages + values)


def mean_return(task: Any, choose: Any, key: jax.Array, episodes: int = 32) -> jax.Array:
    """`choose(seen, key)` gives an action."""

    def episode(key: jax.Array) -> jax.Array:
        def act(carry: Any, key: jax.Array) -> Any:
            state, reward, lost = task.move(carry[0], choose(task.observe(carry[0]), key))
            return (state, carry[1] & ~lost), reward * carry[1]

        start = task.reset(key), True
        return jax.lax.scan(act, start, jax.random.split(key, task.longest))[1].sum()

    return jax.vmap(episode)(jax.random.split(key, episodes)).mean()


def train(task: Any, tx: optax.GradientTransformationExtraArgs, key: jax.Array) -> jax.Array:
    """The mean return of the trained policy."""
    model, keys = Agent(task.outputs), jax.random.split(key, 4)

    def loss_fn(params: Any, batch: Experience) -> jax.Array:
        policy, value = model.apply(params, batch.seen)
        ratio = jnp.exp(task.log_chance(policy, batch.action) - batch.log_chance)
        advantage = jax.nn.standardize(batch.advantage, algorithm="stable")
        gain = jnp.minimum(ratio * advantage, ratio.clip(0.8, 1.2) * advantage)
        return jnp.mean((value - batch.target) ** 2 / 4 - gain - 0.01 * task.entropy(policy))

    def learn(learner: Any, batch: Experience) -> Any:
        loss, grads = jax.value_and_grad(loss_fn)(learner[0], batch)
        updates, state = tx.update(grads, learner[1], learner[0], value=loss)
        return (optax.apply_updates(learner[0], updates), state), None

    def one_round(carry: Any, keys: jax.Array) -> Any:
        learner, worlds = carry
        worlds, found = jax.vmap(
            lambda *own: collect(task, lambda seen: model.apply(learner[0], seen), *own)
        )(worlds, jax.random.split(keys[0], task.worlds))
        rows = jnp.tile(jnp.arange(task.worlds * task.horizon), (EPOCHS, 1))
        rows = jax.random.permutation(keys[1], rows, 1, True).reshape(EPOCHS * MINIBATCHES, -1)
        batches = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[rows], found)
        return (jax.lax.scan(learn, learner, batches)[0], worlds), None

    states = jax.vmap(task.reset)(jax.random.split(keys[0], task.worlds))
    params = model.init(keys[1], task.observe(states[0]))
    start = (params, tx.init(params)), (states, jnp.zeros(task.worlds, int))
    params = jax.lax.scan(one_round, start, jax.random.split(keys[2], (task.rounds, 2)))[0][0][0]
    return mean_return(task, lambda x, key: task.sample(model.apply(params, x)[0], key), keys[3])


if __name__ == "__main__":
    tx = polyax.auto(CartPole.rounds * EPOCHS * MINIBATCHES, max_norm=0.5)
    found = jax.jit(lambda key: train(CartPole(), tx, key))(jax.random.key(0))
    print(f"The mean return is {found:.1f}")
