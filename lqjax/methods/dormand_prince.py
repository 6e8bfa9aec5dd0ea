"""The explicit Dormand–Prince steps, with their error estimates and dense output.

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, sections II.5, II.6
and II.10. The coefficients are read from SciPy.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.products import combine
from lqjax.passes.saving import Backward
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import stacked
from lqjax.shapes import Count, Frame, Scalar
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import entry

#: U and V apart, since XLA does not vectorise a kernel that joins them.
Pair = tuple[Array, ...]
#: A list where the stages are written out one by one; a stack where they run in a loop.
Increments = list[Pair] | Array

# From this size of frame, arithmetic outweighs the time it takes to compile every stage.
_WRITTEN_OUT = 512


class Table(NamedTuple):
    """A Butcher table. Its first `stages` rows make a step; dense output needs the rest too."""

    stages: int
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    #: Weights of the error estimates: the finest first.
    errors: np.ndarray
    #: Weights of θ, θ(1 − θ), θ²(1 − θ), θ²(1 − θ)², … in the dense output.
    dense: np.ndarray
    #: An accurate stage well inside the step.
    inner: int


def _square(*blocks: np.ndarray) -> np.ndarray:
    rows = [row for block in blocks for row in np.atleast_2d(block)]
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


def _hermite(a: np.ndarray, end: int) -> np.ndarray:
    """The dense weights that match the values and slopes at both ends of the step."""
    unit = np.eye(len(a))
    return np.array([a[end], unit[0] - a[end], 2 * a[end] - unit[0] - unit[end]])


@functools.cache
def table(order: int) -> Table:
    from scipy.integrate import DOP853, RK45

    if order == 5:
        a = _square(RK45.A, RK45.B)
        dense = np.vstack([_hermite(a, 6), RK45.P[:, -1]])
        return Table(7, a, a[6], np.append(RK45.C, 1), RK45.E[None], dense, 2)
    a = _square(DOP853.A, DOP853.B, DOP853.A_EXTRA)
    c = np.concatenate([DOP853.C, [1], DOP853.C_EXTRA])
    errors = np.array([DOP853.E5, DOP853.E3])[:, :12]
    return Table(12, a, DOP853.B, c, errors, np.vstack([_hermite(a, 12), DOP853.D]), 9)


def _sparse_sum(weights: np.ndarray, pairs: list[Pair]) -> Pair:
    def total(*parts: Array) -> Array:
        terms = [float(w) * part for w, part in zip(weights, parts, strict=False) if w]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(parts[0])

    return jax.tree.map(total, *pairs)


def _mix(weights: np.ndarray, increments: Increments) -> Array:
    """Linear combinations of the increments, one for each row of `weights`."""
    if not isinstance(increments, list):
        return settle(combine(weights[..., : len(increments)], increments))
    if weights.ndim > 1:
        return jnp.stack([_mix(row, increments) for row in weights])
    return stacked(*settle(_sparse_sum(weights, increments)))


def _fill(
    system: System, a: np.ndarray, terms: Samples, Y: Frame, h: Scalar, known: Increments
) -> Increments:
    """Extend the `known` increments h·Y′ by one for each row of `a`."""
    if isinstance(known, list):
        known, start = list(known), (Y[0], Y[1:])
        for i, row in enumerate(a):
            value = (
                settle(jax.tree.map(jnp.add, start, _sparse_sum(row, known))) if known else start
            )
            known.append(settle(tuple(h * slope for slope in system.slopes(terms[i], *value))))
        return known

    weights = jnp.asarray(a[:, :-1], Y.dtype)

    # Storing an increment one round late keeps its kernel apart from the store, and vectorised.
    def stage(i: Count, state: tuple[Array, Frame]) -> tuple[Array, Frame]:
        at = jnp.maximum(i + len(known) - 1, 0)
        stored = lax.dynamic_update_index_in_dim(*state, at, 0, allow_negative_indices=False)
        return stored, h * system.field(terms[i], settle(Y + combine(entry(weights, i), stored)))

    stored = jnp.pad(known, [(0, len(a) - 1)] + [(0, 0)] * Y.ndim)
    stored, last = lax.fori_loop(0, len(a), stage, (stored, known[-1] if len(known) else 0 * Y))
    return jnp.concatenate([stored, last[None]])


class Stages(NamedTuple):
    """The stages of one step from `start`, at the time `late`, to the time `early`."""

    table: Table
    start: Frame
    late: Scalar
    early: Scalar
    terms: Samples
    increments: Increments

    @classmethod
    def take(cls, system: System, order: int, Y: Frame, late: Scalar, early: Scalar) -> "Stages":
        rk, h = table(order), early - late
        terms = system.sample(late + h * rk.c[: rk.stages].astype(Y.dtype), late)
        empty: Increments = [] if Y.size >= _WRITTEN_OUT else Y[None][:0]
        increments = _fill(system, rk.a[: rk.stages, : rk.stages], terms, Y, h, empty)
        return cls(rk, Y, late, early, terms, increments)

    def combined(self, weights: np.ndarray) -> Array:
        return _mix(weights, self.increments)

    def interpolate(self, system: System, theta: Array) -> Array:
        """The frames at the fractions `theta` of the step."""
        rk, h, increments = self.table, self.early - self.late, self.increments
        if len(rk.a) > rk.stages:
            terms = system.sample(self.late + h * rk.c[rk.stages :].astype(h.dtype), self.late)
            increments = _fill(system, rk.a[rk.stages :], terms, self.start, h, increments)
        powers = [
            theta ** (k // 2 + 1) * (1 - theta) ** ((k + 1) // 2) for k in range(len(rk.dense))
        ]
        return self.start + settle(
            combine(*settle((jnp.stack(powers, axis=-1), _mix(rk.dense, increments))))
        )


class DormandPrince(Backward):
    """Explicit Runge–Kutta steps: the fastest pass where the problem is not stiff.

    It works for every kind of problem, at a cost linear in the number of players.

    Attributes:
        order: 5 or 8.
    """

    order: int = eqx.field(static=True, default=8)

    def __check_init__(self) -> None:
        if self.order not in (5, 8):
            raise ValueError(f"order must be 5 or 8; got {self.order!r}.")

    @property
    def _evaluations(self) -> int:
        return table(self.order).stages

    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        stages = Stages.take(system, self.order, Y, late, early)
        return Y + stages.combined(stages.table.b)
