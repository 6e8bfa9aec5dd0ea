"""The first-order conditions of an equilibrium, and the linear-quadratic game about a trajectory.

With Hᵢ = costᵢ + λᵢᵀ dynamics, each player's control makes their own Hᵢ stationary, and
−λᵢ′ = ∂Hᵢ/∂x − Kᵀ ∂Hᵢ/∂u. K is zero in open loop. With feedback it is the Nash gain of the local
game that has the costs' curvature, but not that of the dynamics.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import diagonal, symmetric_part
from lqjax.linalg.products import matmul, matvec
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.nonlinear.games.mesh import BUTCHER, WEIGHTS, Trajectory, Unknowns, stage_points
from lqjax.nonlinear.plant import Plant
from lqjax.passes.explicit.stepping import explicit_pass
from lqjax.passes.shared.report import Report
from lqjax.problems.functions import record
from lqjax.problems.joint import padded, with_joint
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, PerPlayer, Scalar, Times, Vector
from lqjax.solving.values import joined

# While iterating, the Riccati pass of a feedback game gets this many steps for each of the mesh.
_RICCATI_STEPS = 32


class Conditions(NamedTuple):
    """Those of `plant` over a horizon of length `span`, with any steering towards an anchor."""

    plant: Plant
    span: Scalar
    #: The curvature of each control's cost at the start, which sets its units.
    units: Array
    rtol: Scalar
    #: Each player also pays damping × units × (u − anchor)² / 2 for their own controls.
    damping: Scalar | float = 0.0
    #: At the stages.
    anchor: Array | None = None

    @classmethod
    def of(cls, plant: Plant, rtol: Scalar) -> "Conditions":
        frozen, owners = lax.stop_gradient(plant), plant._owners
        start = frozen._admissible(frozen.t0, jnp.zeros(len(owners), plant._dtype))
        curvature = jax.hessian(frozen._running, 2)(frozen.t0, frozen.x0, start)
        units = jnp.abs(diagonal(curvature)[owners, np.arange(len(owners))])
        return cls(plant, plant.T - plant.t0, jnp.where(units > 0, units, 1), rtol)

    def time(self, fraction: Array) -> Array:
        return self.plant.t0 + self.span * fraction

    def split(self, y: Array) -> tuple[Vector, Array]:
        """x, and a row for each player's costate."""
        return y[: self.plant.n], y[self.plant.n :].reshape(-1, self.plant.n)

    def _hamiltonians(self, t: Scalar, x: Vector, u: Array, costates: Array) -> Array:
        return self.plant._running(t, x, u) + matvec(costates, self.plant.dynamics(t, x, u))

    def pointwise(
        self,
        t: Scalar,
        y: Array,
        unclipped: Array,
        K: Array | None = None,
        anchor: Array | None = None,
    ) -> tuple[Array, Array]:
        """y′, and what must vanish for the controls to be stationary within their bounds."""
        (x, costates), u, owners = (
            self.split(y),
            self.plant._admissible(t, unclipped),
            self.plant._owners,
        )
        by_x, by_u = jax.jacrev(self._hamiltonians, (1, 2))(t, x, u, costates)
        by_x = by_x if K is None else by_x - matmul(by_u, K)
        excess = unclipped - u if anchor is None else unclipped - u + self.damping * (u - anchor)
        own = jnp.sum(jnp.where(np.arange(len(by_u))[:, None] == owners, by_u, 0), axis=0)
        return jnp.concatenate(
            [self.plant.dynamics(t, x, u), -by_x.ravel()]
        ), own + self.units * excess

    def controls(self, path: Trajectory) -> Array:
        """u at the stages."""
        ts = self.time(stage_points(path.edges))
        return jax.vmap(jax.vmap(self.plant._admissible))(ts, path.unknowns.unclipped)

    def costs(self, path: Trajectory) -> Array:
        ts, (ends, stages, _), n = self.time(stage_points(path.edges)), path.unknowns, self.plant.n
        rates = jax.vmap(jax.vmap(self.plant._running))(ts, stages[..., :n], self.controls(path))
        weights = self.span * jnp.diff(path.edges)[:, None] * WEIGHTS.astype(ts.dtype)
        return jnp.sum(weights[..., None] * rates, axis=(0, 1)) + self.plant._final(ends[-1, :n])

    def residual(self, path: Trajectory, gains: Array | None) -> Unknowns:
        """Its first row of `ends` holds the conditions at t0 and T; each other closes a step."""
        ts, (ends, stages, unclipped) = self.time(stage_points(path.edges)), path.unknowns
        slopes, stationarity = jax.vmap(jax.vmap(self.pointwise))(
            ts, stages, unclipped, gains, self.anchor
        )
        changes = integrated(self.span * jnp.diff(path.edges), slopes)
        (x0, _), (xT, costates) = self.split(ends[0]), self.split(ends[-1])
        last = costates - jax.jacrev(self.plant._final)(xT)
        boundary = jnp.concatenate([x0 - self.plant.x0, last.ravel()])
        gaps = jnp.concatenate([boundary[None], ends[1:] - ends[:-1] - changes[:, -1]])
        return Unknowns(gaps, stages - ends[:-1, None] - changes[:, :-1], stationarity)

    def local_terms(self, t: Scalar, y: Array, unclipped: Array, whole: bool) -> Terms:
        """The local game at t: with the `whole` curvature of the Hamiltonians, or the costs' alone.

        A control that a bound holds takes no part in it.
        """
        plant, n, (x, costates) = self.plant, self.plant.n, self.split(y)
        u, real = plant._admissible(t, unclipped), plant._controls
        z, free = jnp.concatenate([x, u]), jnp.concatenate([jnp.ones(n, bool), u == unclipped])
        weighed = lambda z: self._hamiltonians(t, z[:n], z[n:], costates if whole else 0 * costates)
        M = jnp.where(free[:, None] & free, symmetric_part(jax.hessian(weighed)(z)) / 2, 0)
        slopes = jnp.where(free, jax.jacfwd(lambda z: plant.dynamics(t, z[:n], z[n:]))(z), 0)
        spread = np.eye(real.size, dtype=z.dtype)[real.ravel()]
        B = matmul(slopes[:, n:], spread).reshape(n, *real.shape).swapaxes(0, 1)
        own = jnp.where(free[n:], self.damping * self.units / 2, 1)
        R = jax.vmap(jnp.diag)(matvec(spread.T, own).reshape(real.shape) + ~real)
        return with_joint(
            slopes[:, :n], B, jnp.zeros_like(M[:, :n, :n]), R, None, padded(M, n, real)
        )

    def final_weights(self, path: Trajectory) -> PerPlayer:
        xT = path.unknowns.ends[-1, : self.plant.n]
        return symmetric_part(jax.hessian(self.plant._final)(xT)) / 2

    def local_system(self, path: Trajectory) -> System:
        """The local game whose gains are the law about `path`."""
        plant, dtype = self.plant, self.plant._dtype
        terms = lambda t: self.local_terms(
            t, *path.at((t - plant.t0) / self.span), not plant._feedback
        )
        return System(
            function=record(terms, dtype, lift=False),
            QT=self.final_weights(path),
            cost_T=None,
            x0=jnp.zeros(plant.n, dtype),
            t0=plant.t0,
            T=plant.t0 + self.span,
            breaks=self.time(path.edges[1:-1]),
            n=plant.n,
            form=plant.equilibrium if plant.players > 1 else "control",
            rough=plant.bounds is not None,
        )

    def gains(self, path: Trajectory) -> Array | None:
        """K at the stages, in a feedback game; NaN if the local game has no solution."""
        if not self.plant._feedback:
            return None
        system, ts = self.local_system(path), self.time(stage_points(path.edges))
        knots = jnp.concatenate([system.t0[None], ts.ravel(), system.T[None]])
        budget = _RICCATI_STEPS * (len(ts) + 16)
        loop = explicit_pass(
            system, knots, self.rtol / 10, DormandPrince(5), persistent=False, budget=budget
        )
        gain = lambda terms, P: joined(self.plant, terms.gain(P))
        K = system.sample(ts.ravel()).map(gain, loop.P[1:-1]).reshape(*ts.shape, -1, system.n)
        return K + jnp.where(loop.report.ok, 0, jnp.nan).astype(K.dtype)

    def law(self, system: System, knots: Times, needed: Flag) -> tuple[Array, Report]:
        """P of a `local_system` at the knots."""
        loop = explicit_pass(system, knots, self.rtol / 4, DormandPrince(5), wanted=needed)
        return loop.P, loop.report


def integrated(h: Array, slopes: Array) -> Array:
    """In each step, the changes from its start to each stage and to its end."""
    weights = np.vstack([BUTCHER, WEIGHTS]).astype(slopes.dtype)
    changes = matmul(jnp.asarray(weights), slopes.reshape(*slopes.shape[:2], -1))
    return (h[:, None, None] * changes).reshape(len(h), len(weights), *slopes.shape[2:])
