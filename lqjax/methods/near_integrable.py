"""Splittings for problems in which A dominates S and Q."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.elimination import inverse
from lqjax.linalg.exponential import expm, expm_times
from lqjax.linalg.magnus import gauss, magnus
from lqjax.linalg.products import congruence, matmul, sum_of_products
from lqjax.methods.base import Backward, Marching, Point, Restarts, require_linear
from lqjax.methods.tableau import NEAR_INTEGRABLE
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame, riccati_of
from lqjax.shapes import Count, Matrix, PerPlayer, Scalar
from lqjax.tracing.flow import cond, fori_loop
from lqjax.tracing.trees import entry

# With five nodes, the part of x's step that is linear in the perturbation has order ten.
_NODES = gauss(5)[0]
_MAGNUS_ORDER = 8


class _Flows(NamedTuple):
    """The flows of x′ = Ax from a stage's start to each node and to its end; and their inverses."""

    forth: Array
    back: Array


def _free_flows(system: System, start: Scalar, length: Scalar, step_end: Scalar) -> _Flows:
    def flow(h: Scalar) -> Matrix:
        A = system.sample(start + h * _NODES.astype(h.dtype), step_end).terms.A
        return expm(magnus(h * A, _MAGNUS_ORDER) if system.varies.A else h * A)

    flows = jax.vmap(flow)(length * np.append(_NODES, 1).astype(length.dtype))
    return _Flows(flows, inverse(flows))


def _drift(
    system: System, flows: _Flows, point: Point, start: Scalar, h: Scalar, step_end: Scalar
) -> Point:
    """The dominant part: P moves with A alone, and x with the closed loop of that P."""

    def pull(terms: Terms, flow: Matrix, back: Matrix) -> Matrix:
        """What is left of the closed loop in coordinates that move with A."""
        return -matmul(back, sum_of_products(terms.B, terms.effort(flow, matmul(back.mT, point.P))))

    forth, back = flows
    terms = system.sample(start + h * _NODES.astype(h.dtype), step_end)
    x = expm_times(magnus(h * terms.map(pull, forth[:-1], back[:-1]), _MAGNUS_ORDER), point.x)
    return Point(matmul(forth[-1], x), congruence(point.P, back[-1]))


def _kick(terms: Terms, h: Scalar, P: PerPlayer) -> PerPlayer:
    """The perturbation, with time frozen. It is small, so its series is short."""
    arrow = terms._replace(A=jnp.zeros_like(terms.A)).generator()
    return riccati_of(arrow.scaled(h).exp_action(frame(P)))


class NearIntegrable(Marching):
    """A splitting into the flow of A and a perturbation of size ε, the rest.

    Args:
        order: (4, 2), (8, 2), (8, 4), (10, 4), (8, 6, 4) or (10, 6, 4). With (8, 4) the error
            is O(εh⁸ + ε²h⁴), and likewise for the others.
        restart_every: As for `Splitting`.
        backward: As for `Splitting`.
    """

    order: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        order: tuple[int, ...] = (8, 4),
        *,
        restart_every: Restarts = "auto",
        backward: Backward | None = None,
    ) -> None:
        if not isinstance(order, tuple | list) or tuple(order) not in NEAR_INTEGRABLE:
            raise ValueError(f"order must be one of {tuple(NEAR_INTEGRABLE)}; got {order!r}.")
        self.order, self.tableau = tuple(order), NEAR_INTEGRABLE[tuple(order)]
        self.restart_every, self.backward = restart_every, backward

    def _check(self, system: System) -> None:
        require_linear(system, "NearIntegrable", "Composition(order)")
        super()._check(system)

    def _prepare(self, system: System, h: Scalar) -> _Flows | None:
        """With a constant A: every stage's exponentials."""
        if system.varies.A:
            return None
        lengths = h * np.array(self.tableau.a, system.dtype)
        return jax.vmap(lambda length: _free_flows(system, system.t0, length, system.T))(lengths)

    def _advance(
        self, system: System, shared: _Flows | None, point: Point, early: Scalar, late: Scalar
    ) -> Point:
        h, dtype = late - early, system.dtype
        a, b = h * np.array(self.tableau.a, dtype), h * np.array((0, *self.tableau.b), dtype)
        starts = early + h * np.cumsum((0, *self.tableau.a[:-1])).astype(dtype)

        def stage(i: Count, point: Point) -> Point:
            start, length = entry(starts, i), entry(a, i)
            kick = lambda: _kick(system.at(start, late), entry(b, i), point.P)
            point = point._replace(P=cond(i > 0, kick, lambda: point.P))
            if shared is None:
                flows = _free_flows(system, start, length, late)
            else:
                flows = _Flows(entry(shared.forth, i), entry(shared.back, i))
            return _drift(system, flows, point, start, length, late)

        x, P = fori_loop(len(a), stage, point)
        return Point(x, system.tidy(P))
