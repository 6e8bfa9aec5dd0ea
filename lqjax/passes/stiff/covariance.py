"""The covariance of a stiff closed loop under noise, one implicit forward step at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import diagonal, symmetric_part
from lqjax.linalg.products import combine, congruence
from lqjax.passes.stiff.collocation import STAGES, radau
from lqjax.passes.stiff.riccati import Allowance, radau_step
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, Scalar
from lqjax.tracing.trees import select


class Covariance(NamedTuple):
    """What noise has added: up to the last knot, since then, and to the costs."""

    before: Matrix
    process_noise: Matrix
    cost: Array

    def restarted(self, transition: Matrix, arrives: Flag) -> "Covariance":
        before = congruence(self.before, transition.T) + self.process_noise
        return select(arrives, Covariance(before, 0 * self.process_noise, self.cost), self)

    def process_noises(
        self,
        system: System,
        terms: Samples,
        F: Matrices,
        h: Scalar,
        tolerance: Scalar,
        peaks: Array,
    ) -> tuple[Matrices, Scalar, Array]:
        """The process noise at the stages and probes of a step, where the closed loop is F; its
        error over that allowed; and the largest variances so far, against which it is measured."""
        # Σ′ = FΣ + ΣFᵀ + GGᵀ is the Riccati equation of a plant with no input, with time reversed.
        none = jnp.zeros((len(F), 1, F.shape[-1], 1), F.dtype)
        noise = terms.map(lambda terms: terms.noise[None])
        plant = Terms(F.mT, none, noise, 1 + none[:, :, :1], none.mT)
        samples, start = Samples(plant, terms.ts, (True,) * 5), self.process_noise[None]
        # Even a rejected step shows what a variance that starts from zero will reach.
        sizes = jnp.sqrt(peaks + system.eps**1.5 * peaks.max())
        scale = jnp.where(peaks.any(), sizes[:, None] * sizes, jnp.inf)
        allowed = Allowance(tolerance, jnp.diag(peaks)[None], scale)
        alone = system.replace(form="control", split=None)
        step = radau_step(alone, samples, start, h, allowed, 0 * start)
        changes = step.changes[:, 0]
        changes = jnp.concatenate([changes, combine(radau().probe_changes, changes)])
        process_noises = symmetric_part(self.process_noise + changes)
        reached = lax.stop_gradient(diagonal(process_noises[STAGES - 1]))
        return (
            process_noises,
            step.error_ratio,
            jnp.where(step.converged, jnp.fmax(peaks, reached), peaks),
        )
