"""Anderson's acceleration, for iterations that leave out how feedback gains move with the path."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like, largest, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.shapes import Count, Matrix, Scalar, Vector
from lqjax.tracing.flow import while_loop

_MEMORY = 8
_MOST_LINEAR = 200


class Anderson(NamedTuple):
    """The last few steps of an iteration, and where each led."""

    steps: Matrix
    results: Matrix
    known: Count

    @classmethod
    def start(cls, step: Vector, result: Vector) -> "Anderson":
        empty = lambda like: jnp.zeros((_MEMORY, len(like)), like.dtype)
        return cls(empty(step), empty(result), jnp.int32(0))

    def next(self, step: Vector, result: Vector) -> tuple[Vector, "Anderson"]:
        """The blend of these results whose step, as far as it is linear, is least."""
        changes = jnp.where(np.arange(_MEMORY)[:, None] < self.known, step - self.steps, 0)
        gram = matmul(changes, changes.T)
        sizes = jnp.where(diagonal(gram) > 0, jnp.sqrt(diagonal(gram)), 1)
        gram = gram / sizes / sizes[:, None] + 64 * jnp.finfo(step.dtype).eps * identity_like(gram)
        weights = solve(gram, (matvec(changes, step) / sizes)[:, None])[:, 0] / sizes
        blend = result - matmul(weights[None], result - self.results)[0]
        slot = self.known % _MEMORY
        steps, results = self.steps.at[slot].set(step), self.results.at[slot].set(result)
        return blend, Anderson(steps, results, self.known + 1)


class _Linear(NamedTuple):
    z: Vector
    memory: Anderson
    size: Scalar


def accelerated(approximate: Callable, apply: Callable, b: Array) -> Array:
    """The z with apply(z) = b, given an `approximate` inverse; NaN if it cannot be found."""
    eps = float(jnp.finfo(b.dtype).eps)

    def improve(now: _Linear) -> _Linear:
        step = approximate(b - apply(now.z))
        size = ratio(largest(step), largest(now.z + step))
        return _Linear(*now.memory.next(step, now.z + step), size)

    going = lambda now: (now.size > eps**0.65) & (now.memory.known < _MOST_LINEAR)
    last = while_loop(going, improve, _Linear(0 * b, Anderson.start(b, b), jnp.ones_like(b[0])))
    return jnp.where(last.size < eps**0.4, last.z, jnp.nan)
