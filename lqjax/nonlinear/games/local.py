"""The local linear-quadratic game on the mesh: Newton's step, and the test for a minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import is_definite, solve
from lqjax.linalg.entries import diagonal, identity_like, largest, symmetric_part
from lqjax.linalg.products import matmul, matvec
from lqjax.nonlinear.games.conditions import Conditions, integrated
from lqjax.nonlinear.games.mesh import BUTCHER, Trajectory, Unknowns, stage_points
from lqjax.shapes import Flag, Matrices, Matrix
from lqjax.tracing.flow import scan


def _collocate(h: Array, F: Matrices, right: Matrices) -> Matrices:
    """In each step, the stages Y with Y − h (BUTCHER ⊗ F) Y = right."""
    steps, stages, d, _ = F.shape
    coupled = BUTCHER.astype(F.dtype)[:, None, :, None] * F.swapaxes(1, 2)[:, None]
    matrix = h[:, None, None] * coupled.reshape(steps, stages * d, -1)
    return solve(identity_like(matrix) - matrix, right.reshape(steps, stages * d, -1)).reshape(
        right.shape
    )


def _retreat(P: Matrix, step: Matrix) -> tuple[Matrix, Matrix]:
    """From λ = P (x, 1) after a step y ← step (y, 1): the same before it, and the pivot."""
    n, d = step.shape[0] - len(P), step.shape[0]
    rows = matmul(P[:, :n], step[:n]) - step[n:]
    pivot = -rows[:, n:d]
    return solve(pivot, jnp.concatenate([rows[:, :n], rows[:, d:] + P[:, n:]], axis=1)), pivot


class Linearised(NamedTuple):
    """The conditions to first order, with the gains of a feedback game held fixed."""

    h: Array
    #: At each stage: the derivatives of y′ and of the stationarity, by y and by the unclipped u.
    slope_by_y: Matrices
    slope_by_unclipped: Matrices
    own_by_y: Matrices
    own_by_unclipped: Matrices
    #: The derivative of the final costates by x(T).
    final: Matrix

    @classmethod
    def about(cls, conditions: Conditions, path: Trajectory, gains: Array | None) -> "Linearised":
        ts, (_, stages, unclipped) = conditions.time(stage_points(path.edges)), path.unknowns
        jacobian = jax.vmap(jax.vmap(jax.jacfwd(conditions.pointwise, (1, 2))))
        (slope_by_y, slope_by_unclipped), (own_by_y, own_by_unclipped) = jacobian(
            ts, stages, unclipped, gains, conditions.anchor
        )
        final = 2 * conditions.final_weights(path).reshape(-1, conditions.plant.n)
        return cls(
            conditions.span * jnp.diff(path.edges),
            slope_by_y,
            slope_by_unclipped,
            own_by_y,
            own_by_unclipped,
            final,
        )

    def solve(self, residual: Unknowns) -> Unknowns:
        """The change of the unknowns that causes `residual`.

        The controls are eliminated at each stage, and the stages in each step. What remains is a
        Riccati sweep backward and a pass forward, in which all is affine in (y, 1).
        """
        n, d = self.final.shape[-1], self.slope_by_y.shape[-1]
        right = jnp.concatenate([-self.own_by_y, residual.unclipped[..., None]], axis=-1)
        unclipped = solve(self.own_by_unclipped, right)
        slopes = matmul(self.slope_by_unclipped, unclipped)
        F, forcing = self.slope_by_y + slopes[..., :d], integrated(self.h, slopes[..., d])
        start = jnp.broadcast_to(identity_like(F), F.shape)
        offsets = (residual.stages + forcing[:, :-1])[..., None]
        stages = _collocate(self.h, F, jnp.concatenate([start, offsets], axis=-1))
        offsets = (residual.ends[1:] + forcing[:, -1])[..., None]
        steps = jnp.concatenate([start[:, 0], offsets], axis=-1)
        steps += integrated(self.h, matmul(F, stages))[:, -1]

        times = lambda maps, y: matvec(maps[..., :-1], y) + maps[..., -1]
        last = jnp.column_stack([self.final, residual.ends[0, n:]])
        laws = scan(lambda P, step: (_retreat(P, step)[0],) * 2, last, steps, reverse=True)[1]

        def advance(x: Array, row: tuple[Matrix, Matrix]) -> tuple[Array, Array]:
            law, step = row
            y = jnp.concatenate([x, times(law, x)])
            return times(step[:n], y), y

        x, ends = scan(advance, residual.ends[0, :n], (laws, steps))
        stages = times(stages, ends[:, None])
        ends = jnp.concatenate([ends, jnp.concatenate([x, times(last, x)])[None]])
        return Unknowns(ends, stages, times(unclipped, stages))


def at_minimum(conditions: Conditions, path: Trajectory, gains: Array | None) -> Flag:
    """Whether no player could gain by a small change, against the others' controls or laws.

    Each player's own Riccati equation, with the whole curvature, must have no pole. A step that
    passes one turns the response of x to the costate, otherwise semidefinite, the wrong way.
    """
    plant, ts = conditions.plant, conditions.time(stage_points(path.edges))
    n, real, h = plant.n, plant._controls, conditions.span * jnp.diff(path.edges)

    def generators(t: Array, y: Array, unclipped: Array, K: Array | None) -> Matrices:
        terms = conditions.local_terms(t, y, unclipped, whole=True)
        spread = jnp.eye(real.size, dtype=y.dtype)[:, real.ravel()]
        laws = jnp.zeros_like(terms.G) if K is None else matmul(spread, K).reshape(terms.G.shape)
        return jax.vmap(lambda i: terms.facing(i, laws).generator().dense())(jnp.arange(len(real)))

    def alone(F: Matrices, final: Matrix) -> Flag:
        stages = _collocate(h, F, jnp.broadcast_to(identity_like(F), F.shape))
        steps = identity_like(F) + integrated(h, matmul(F, stages))[:, -1]
        pivots = scan(_retreat, final, steps, reverse=True)[1]
        response = -symmetric_part(solve(pivots.mT, steps[:, :n, n:].mT))
        limits, sizes = jnp.finfo(F.dtype), jnp.abs(diagonal(response))
        margin = (
            limits.eps**0.5 * sizes + 1e3 * limits.eps * largest(sizes, -1)[:, None] + limits.tiny
        )
        return is_definite(response + margin[..., None] * identity_like(response)).all()

    F = jax.vmap(jax.vmap(generators))(ts, path.unknowns.stages, path.unknowns.unclipped, gains)
    return jax.vmap(alone, (2, 0))(F, conditions.final_weights(path)).all()
