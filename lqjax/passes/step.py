"""One checked backward step from (U, V) = (I, P).

A Runge–Kutta step is always taken. It gives the error estimate, the costs and the dense output;
any other named pass supplies the result, and is measured against it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import combine, congruence, matmul
from lqjax.linalg.spectrum import stays_regular
from lqjax.methods.dormand_prince import DormandPrince, Stages
from lqjax.passes.saving import Backward
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame
from lqjax.shapes import Flag, Frame, Matrix, PerPlayer, Scalar
from lqjax.tracing.primitives import settle


class Step(NamedTuple):
    stages: Stages
    Y: Frame
    P: PerPlayer
    #: U⁻¹, which takes x from the early end to the late one.
    link: Matrix
    #: The costs over the step, as forms in x at its late end.
    cost: PerPlayer | None
    #: The estimated local error of Y, with its sign, and its relative size.
    error: Frame
    size: Scalar
    #: U stayed well away from singular, so that P has no pole in the step.
    regular: Flag

    def bad_time(self) -> Scalar:
        return self.stages.terms.bad_time(~jnp.isfinite(self.size))

    def cost_form(self, later: PerPlayer | None) -> PerPlayer | None:
        return (
            None if later is None or self.cost is None else congruence(later + self.cost, self.link)
        )

    def link_error(self) -> Matrix:
        link = lax.stop_gradient(self.link)
        return settle(-matmul(link, settle(matmul(self.error[0], link))))

    def P_error(self, system: System, later: PerPlayer) -> PerPlayer:
        """The error of P after the step, given that before it."""
        P, link = lax.stop_gradient((self.P, self.link))
        if not system.linear:
            return settle(congruence(later, link) + self.error[1:])
        local = self.error[1:] - matmul(P, self.error[0])
        return settle(matmul(settle(matmul(link.mT, later) + local), link))


def evaluations(backward: Backward) -> int:
    """Coefficient evaluations in one checked step."""
    own = backward._evaluations
    return own if isinstance(backward, DormandPrince) else own + DormandPrince()._evaluations


def take_step(
    system: System, backward: Backward, P: PerPlayer, late: Scalar, early: Scalar
) -> Step:
    plain = isinstance(backward, DormandPrince)
    stages = Stages.take(system, backward.order if plain else 8, frame(P), late, early)
    rk = stages.table
    change, inside = stages.combined(np.array([rk.b, rk.a[rk.inner, : rk.stages]]))
    Y = stages.start + change
    scale = _scale(*lax.stop_gradient((P, Y)))
    estimates = lax.stop_gradient(stages.combined(rk.errors))
    error, size = _local_error(system, estimates, lax.stop_gradient(change), scale)
    if not plain:
        reference, Y = Y, backward._flow(system, stages.start, late, early)
        error += lax.stop_gradient(Y - reference)
        size = largest(ratio(error, scale))
    cost = None
    if system.cost_T is not None:
        cost, cost_error = _integrate_cost(system, stages)
        size = jnp.maximum(size, cost_error)
    regular = stays_regular(jnp.stack([Y[0], stages.start[0] + inside[0]]))
    link = inverse(Y[0])
    return Step(stages, Y, system.riccati_of(Y, link), link, cost, error, size, regular)


def _scale(P: PerPlayer, Y: Frame) -> Frame:
    """What errors are measured against: 1 + |U|, and each player's largest entry."""
    sizes = jnp.max(jnp.maximum(jnp.abs(P), jnp.abs(Y[1:])), axis=(-2, -1), keepdims=True)
    return jnp.concatenate([1 + jnp.abs(Y[:1]), jnp.broadcast_to(sizes, P.shape)])


def _local_error(
    system: System, estimates: Array, change: Array, scale: Array
) -> tuple[Array, Scalar]:
    """The error of a step and its relative size, from the embedded estimates."""
    stack = ratio(jnp.concatenate([change[None], estimates]), scale)
    sizes = largest(stack.reshape(len(stack), -1), axis=1)
    size = jnp.maximum(sizes[1] - 16 * jnp.finfo(scale.dtype).eps * sizes[0], 0)
    if len(estimates) == 2:
        # Where all is smooth the estimates fall off quickly with their order, and the error of
        # the step lies further down still. At a jump they do not, and both are too small.
        falloff = ratio(size, sizes[2])
        # A small jump can hide behind the smooth part, so a rough system gets no such credit.
        smooth = 3 if system.rough else jnp.minimum(1, 10 * falloff)
        size *= smooth + jnp.minimum(25, (40 * falloff) ** 3)
    size = settle(jnp.where(jnp.isnan(size), jnp.inf, size))
    return estimates[0] * ratio(size, sizes[1]), size


def _integrate_cost(system: System, stages: Stages) -> tuple[PerPlayer, Scalar]:
    """The costs over the step, and their relative error where the step does not vouch for them."""
    rk, h = stages.table, stages.late - stages.early
    used = np.flatnonzero(np.abs(rk.b) + np.abs(rk.errors).sum(0))

    def rate(terms: Terms, Y: Frame) -> PerPlayer:
        return terms.running_cost(Y[0], terms.effort(Y[0], Y[1:]))

    rates = stages.terms.only(used).map(rate, settle(stages.start + stages.combined(rk.a[used])))
    cost = h * combine(rk.b[used], rates)
    varies = system.varies
    if not (varies.cross or varies.game is not None):
        return cost, jnp.zeros((), cost.dtype)
    # These weights enter the costs alone, so only the costs can show that they change too fast.
    rates, h = lax.stop_gradient((rates, h))
    scale = system.span * largest(rates, axis=(0, -2, -1))[:, None, None]
    estimates = h * combine(rk.errors[:, used], rates)
    return cost, _local_error(system, estimates, lax.stop_gradient(cost), scale)[1]
