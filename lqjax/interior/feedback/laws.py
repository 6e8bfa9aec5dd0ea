"""The laws of a feedback game.

For given gains K, its conditions are those of an open-loop game in u + Kx. So each turn of the
iteration finds K about its path, and takes that game's step. That leaves out how K moves with the
path, and would often overshoot. So K goes only part of the way, until Anderson's acceleration can
make up for what is left out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.driver import step
from lqjax.interior.feedback.acceleration import Anderson
from lqjax.interior.feedback.local_game import Surroundings, blurred, joined, local_game
from lqjax.interior.feedback.riccati import riccati_at
from lqjax.interior.feedback.tactics import Tactics
from lqjax.interior.ipm.step import Step
from lqjax.interior.layout import Layout
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Path
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest
from lqjax.linalg.products import matmul
from lqjax.shapes import Count, Flag, Scalar

# The share of the way to the new gains that a plain update goes.
_MIXING = 0.3
_LOOSEST = 1e-3
# The most iterations of a round, which are dear; and of those, the most that find no laws. There
# are fewer if a fallback waits.
_ITERATIONS, _MISSES = 150, 40
_ITERATIONS_WITH_FALLBACK, _MISSES_WITH_FALLBACK = 60, 3


def gains_about(
    problem: Problem,
    mesh: Mesh,
    now: Iterate,
    scales: Scales,
    rtol: Scalar,
    curvature: Count,
    moving: bool,
) -> Array:
    """K at the stages. It is NaN before any escape of the Riccati equation.

    Only if it is `moving` does its derivative follow the jumps of a curvature.
    """
    stages = jnp.concatenate([now.z, now.costate], axis=-1)
    path = Path.through(mesh, now.start, stages, now.multiplier)
    around = Surroundings(problem, path, scales, curvature)
    system, rtol = blurred(around) if moving and problem.kinked else (local_game(around), rtol)
    gains = riccati_at(system, mesh.points().ravel(), scales, rtol, mesh.shape[1] * mesh.steps).K
    gains = jax.vmap(lambda K: joined(scales.layout, K))(gains)
    return gains.reshape(*mesh.shape, *gains.shape[1:])


@step()
def _rough_gains(
    problem: Problem,
    mesh: Mesh,
    now: Iterate,
    scales: Scales,
    last: Step,
    goal: Scalar,
    curvature: Count,
) -> Array:
    """They are only somewhat more accurate than the iterate, whose residual has this `goal`."""
    residual = jnp.where(largest(now.costate) > 0, last.residual, 1)
    rtol = jnp.maximum(jnp.minimum(residual / 1000, _LOOSEST), goal / 1000)
    return gains_about(problem, mesh, now, scales, rtol, curvature, moving=False)


class Laws(NamedTuple):
    #: Those that the step is taken for; and what they lack of those about the path.
    gains: Array
    lag: Array
    #: Whether there are any about the path, and whether there have been.
    exist: Flag
    begun: Flag
    memory: Anderson
    #: How often there have been none.
    misses: Count
    tactics: Tactics

    @classmethod
    def start(cls, layout: Layout, now: Iterate, tactics: Tactics) -> "Laws":
        shape = (*now.z.shape[:2], layout.controls, len(now.start))
        zeros, no = jnp.zeros(shape, now.z.dtype), jnp.asarray(False)
        memory = Anderson.start(zeros.ravel(), zeros.ravel())
        return cls(zeros, zeros, no, no, memory, jnp.int32(0), tactics)

    def spent(self, iterations: Count) -> Flag:
        early = (iterations >= _ITERATIONS_WITH_FALLBACK) | (self.misses >= _MISSES_WITH_FALLBACK)
        late = (iterations >= _ITERATIONS) | (self.misses >= _MISSES)
        return late | (early & self.tactics.has_fallback)

    def renewed(
        self,
        problem: Problem,
        on: Collocation,
        now: Iterate,
        scales: Scales,
        last: Step,
        goal: Scalar,
    ) -> "Laws":
        found = _rough_gains(problem, on.mesh, now, scales, last, goal, self.tactics.curvature)
        return self._towards(found, on.mesh, scales, last)

    @step()
    def _towards(self, found: Array, mesh: Mesh, scales: Scales, last: Step) -> "Laws":
        """Where the Riccati equation escapes, the gains fall back towards those of open loop."""
        # Whether the path is the equilibrium for the last gains, to first order.
        responded = last.whole & (last.norm < 1)
        exist = jnp.isfinite(largest(found))
        lag = jnp.where(exist, found, 0) - self.gains
        units = jnp.sqrt(mesh.weights)[..., None, None] * scales.z[: scales.layout.states]
        known = jnp.where(responded & exist & self.exist, self.memory.known, 0)
        mixed = self.gains + jnp.where(self.begun, _MIXING, 1) * lag
        gains, memory = self.memory._replace(known=known).next(
            (lag * units / scales.controls[:, None]).ravel(), mixed.ravel()
        )
        gains = gains.reshape(lag.shape)
        memory = memory._replace(known=jnp.where(self.begun, memory.known, 0))
        lag = jnp.where(exist, found - gains, 0)
        begun, misses = jnp.asarray(True), self.misses + ~exist
        return Laws(gains, lag, exist, begun, memory, misses, self.tactics)

    def residual(self, on: Collocation, now: Iterate, about: Linearised, scales: Scales) -> Scalar:
        """The size of what the lag adds to the conditions."""
        n, slopes = len(now.start), about.slopes.rates
        costates = now.costate.reshape(*now.z.shape[:2], -1, n)
        by_u = slopes.cost[..., n:] + matmul(costates, slopes.dynamics[..., n:])
        return largest(on.mesh.mean(matmul(by_u, self.lag)) * scales.z[:n] / scales.costs[:, None])
