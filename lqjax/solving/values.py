"""What users see of a path: their own states, controls and gains."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.products import matmul, matvec
from lqjax.problems.base import Model
from lqjax.problems.clock import Clock
from lqjax.problems.games import players_of
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import PerPlayer, Scalar, Vector
from lqjax.tracing import compilation


class Values(NamedTuple):
    """A solution at the times `t`, with u = −K x + feedforward."""

    t: Array
    x: Array
    u: Array
    P: Array
    K: Array
    feedforward: Array


class Player(NamedTuple):
    """One player's part of a `Solution`. `x` is their own state if they have one, and else all."""

    ts: Array
    x: Array
    u: Array
    P: Array
    K: Array
    feedforward: Array
    cost: Array


def joined(problem: Model, gains: Array) -> Array:
    """The rows of padded, stacked `gains` that belong to real controls, in order."""
    real = players_of(problem)._controls.ravel()
    rows = gains.reshape(-1, gains.shape[-1])[: len(real)]
    return rows if real.all() else rows[np.flatnonzero(real)]


def shown(problem: Model, per_player: Array) -> Array:
    """Only a `Game` keeps its player axis."""
    return per_player if problem._by_player else per_player[0]


def values_at(
    problem: Model, system: System, terms: Terms, t: Scalar, x: Vector, P: PerPlayer
) -> Values:
    n, gain = system.n, joined(problem, terms.gain(P))
    K, feedforward = gain[:, :n], jnp.zeros(len(gain), gain.dtype)
    if len(x) > n:
        feedforward = -matvec(gain[:, n:], x[n:])
    u = -joined(problem, terms.effort(x[:, None], matmul(P, x[:, None], settled=True)))[:, 0]
    if system.origin is not None:
        feedforward += matvec(K, system.origin)
    return Values(t, system.states(x), u, shown(problem, system.visible(P)), K, feedforward)


@compilation.jit()
def held_at(clock: Clock, steps: Values, t: Any) -> Values:
    """From the values at all `steps` of discrete time. Outside the horizon they are NaN."""
    t = jnp.asarray(t, clock.dt.dtype)
    step, within = clock.step_at(t)
    held = lambda a: jnp.where(jnp.expand_dims(within, range(1 - a.ndim, 0)), a[step], jnp.nan)
    return Values(t, *map(held, steps[1:]))


def with_free_law(values: Values, free: Values) -> Values:
    """`values` on the way to a target, with P and K of the free problem, which are finite at T."""
    return values._replace(P=free.P, K=free.K, feedforward=values.u + matvec(free.K, values.x))
