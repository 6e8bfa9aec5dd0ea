"""`simulate`: sample paths of a solution under noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.crowds.population import PopulationGame
from lqjax.linalg.products import matmul
from lqjax.linalg.roots import covariance_factor
from lqjax.problems.limits import require_memory
from lqjax.shapes import Matrices
from lqjax.solving import options
from lqjax.solving.noise import Noise
from lqjax.solving.solution import Solution
from lqjax.tracing import compilation
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import is_traced, present


class Paths(NamedTuple):
    """Sample paths at the times `ts`: `x` is `(paths, m, n)` and `u` is `(paths, m, r)`."""

    ts: Array
    x: Array
    u: Array


def simulate(solution: Solution, key: Array, paths: int) -> Paths:
    """Draw paths of the closed loop u = −K x + feedforward under the problem's `noise` and `cov0`.

    Their distribution at the solution's times is exact, however far apart these are. For a given
    key they are differentiable in the problem. A population's paths are a typical player's, each in
    a world of its own; with a start for each player they have a player axis, as its `x` has.

    Args:
        solution: The solution of a problem with `noise` or `cov0`.
        key: A JAX random key.
        paths: How many to draw.
    """
    if not isinstance(solution, Solution) or solution.covariance is None:
        raise ValueError("solution must be the Solution of a problem with noise or cov0.")
    if solution.ts.ndim > 1:
        raise ValueError("solution must be a single solution; got a batch. Use jax.vmap.")
    if not is_traced(solution.status):
        solution.raise_for_status()
    paths = options.read_count(paths, "paths")
    size = 4 * paths * (solution.x.size + solution.u.size) * solution.x.dtype.itemsize
    require_memory(size, f"{paths:,} paths", "Draw fewer, or ask for fewer output times.")
    draw = _draw_population if isinstance(solution._problem, PopulationGame) else _draw
    x, u = draw(present(solution._record.noise), solution.x, solution.u, solution.K, key, paths)
    return Paths(solution.ts, x, u)


def _deviations(noise: Noise, times: int, key: Array, paths: int) -> Matrices:
    """From the mean, at each of the output `times`, with a column for each path."""
    process_noises = jnp.concatenate([noise.covariance[:1], noise.process_noises])
    factors = covariance_factor(process_noises)
    draws = matmul(factors, jax.random.normal(key, (*factors.shape[:2], paths), factors.dtype))

    def advance(deviation: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        transition, draw = row
        return (matmul(transition, deviation) + draw,) * 2

    deviations = jnp.concatenate(
        [draws[:1], scan(advance, draws[0], (noise.transitions, draws[1:]))[1]]
    )
    # Where the user named the outputs, the knots are these with t0 and T added.
    return deviations if len(deviations) == times else deviations[1:-1]


@compilation.jit(5)
def _draw(
    noise: Noise, x: Array, u: Array, K: Array, key: Array, paths: int
) -> tuple[Array, Array]:
    if noise.outputs is None:
        own = seen = _deviations(noise, len(x), key, paths)
    else:
        # The control at T repeats the last step's.
        every = _deviations(noise, len(noise.covariance), key, paths)
        own, seen = every[noise.outputs], every[jnp.minimum(noise.outputs, len(every) - 2)]
    return x + jnp.moveaxis(own, -1, 0), u - jnp.moveaxis(matmul(K, seen), -1, 0)


@compilation.jit(5)
def _draw_population(
    noise: Noise, x: Array, u: Array, K: Array, key: Array, paths: int
) -> tuple[Array, Array]:
    """Its noise is that of one player's difference from the mean, and of the mean."""
    players = x[0].size // x.shape[-1]
    drawn = _deviations(noise, len(x), key, paths * players).reshape(len(x), -1, paths, players)
    own, mean = jnp.split(drawn.transpose(2, 0, 3, 1), 2, axis=-1)
    if players > 1:
        # The differences must add up to zero, and keep their variance.
        own = (own - own.mean(2, keepdims=True)) * (players / (players - 1)) ** 0.5
        mean = jnp.broadcast_to(mean[:, :, :1], own.shape)
    effort = matmul(jnp.concatenate([own + mean, mean], -1), K.mT)
    return x + (own + mean).reshape(paths, *x.shape), u - effort.reshape(paths, *u.shape)
