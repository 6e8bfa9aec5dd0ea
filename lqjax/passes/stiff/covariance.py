"""The covariance of a stiff closed loop under noise, one implicit forward step at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import largest, symmetric_part
from lqjax.linalg.products import combine, congruence
from lqjax.passes.errors import raised_floor
from lqjax.passes.stiff.collocation import radau
from lqjax.passes.stiff.riccati import radau_step
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, Scalar
from lqjax.tracing.trees import select


class Covariance(NamedTuple):
    """What noise has added: up to the last knot, since then, and to the costs."""

    before: Matrix
    spread: Matrix
    cost: Array

    def restarted(self, link: Matrix, arrives: Flag) -> "Covariance":
        before = congruence(self.before, link.T) + self.spread
        return select(arrives, Covariance(before, 0 * self.spread, self.cost), self)

    def advanced(
        self,
        system: System,
        terms: Samples,
        F: Matrices,
        h: Scalar,
        links: Matrices,
        rates: Array,
        allowed: tuple,
    ) -> tuple["Covariance", Scalar, Array]:
        """One step, its error over that `allowed`, and the new floor of errors.

        `F` is the closed loop at the stages and probes. At the stages, `links` lead from the last
        knot, and `rates` are the costs' as forms in x.
        """
        # Σ′ = FΣ + ΣFᵀ + GGᵀ is the Riccati equation of a plant with no input, with time reversed.
        none = jnp.zeros((len(F), 1, F.shape[-1], 1), F.dtype)
        noise = terms.map(lambda terms: terms.noise[None])
        plant = Terms(F.mT, none, noise, 1 + none[:, :, :1], none.mT)
        samples, start = Samples(plant, terms.ts, (True,) * 5), self.spread[None]
        step = radau_step(system.replace(form="control"), samples, start, h, allowed, 0 * start)
        spreads = symmetric_part(self.spread + step.changes[:, 0])
        whole = congruence(self.before, links.mT) + spreads
        cost = self.cost + h * combine(
            radau().weights, jnp.sum(rates * whole[:, None], axis=(-2, -1))
        )
        sizes = lax.stop_gradient((largest(start), largest(spreads[-1])))
        floor = raised_floor(allowed[1], *sizes, step.converged)
        return Covariance(self.before, spreads[-1], cost), step.error_ratio, floor
