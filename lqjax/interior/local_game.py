"""The linear-quadratic game about a path, whose gains are the players' laws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.conditions import hamiltonian_slopes
from lqjax.interior.law import semidefinite, takes_part
from lqjax.interior.layout import Layout
from lqjax.interior.path import Columns, Path
from lqjax.interior.problem import Problem, Rates
from lqjax.interior.scales import Scales
from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.products import matmul, matvec
from lqjax.problems.functions import record
from lqjax.problems.joint import padded, with_joint
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, Scalar, Vector
from lqjax.tracing.flow import cond


def _real(layout: Layout) -> np.ndarray:
    """Which of the padded controls, of shape (players, r), are real."""
    sizes = layout.owns.sum(1)
    return np.arange(sizes.max()) < sizes[:, None]


def joined(layout: Layout, gains: Matrices) -> Matrix:
    """The rows of each player's padded `gains` that belong to real controls, in order."""
    rows, real = gains.reshape(-1, gains.shape[-1]), _real(layout)
    return rows if real.all() else rows[np.flatnonzero(real)]


def _expanded(
    problem: Problem, fraction: Scalar, z: Vector, prices: Rates, blur: Vector | None
) -> tuple[Array, Array]:
    """The slopes of the dynamics, and half the curvature of each player's Hamiltonian.

    With a `blur`, each column is its average over that distance to either side of z.
    """

    def first_order(z: Vector) -> tuple[Array, Array]:
        rates = lambda *z: problem.rates(fraction, *z)
        values, slopes = hamiltonian_slopes(problem.layout, rates, prices, z)
        return values.dynamics, slopes

    if blur is None:
        F, W = jax.jacfwd(first_order)(z)
    else:
        sides = z + jnp.stack([jnp.diag(blur), -jnp.diag(blur)])
        values = jax.vmap(jax.vmap(first_order, out_axes=-1))(sides)
        F, W = ((above - below) / (2 * blur) for above, below in values)
        # The columns pass a jump at different rates. The lesser of two mirror entries keeps a
        # semidefinite jump so throughout, where their mean would make `semidefinite` jump itself.
        W = jnp.where(W * W.mT < 0, 0, jnp.where(jnp.abs(W) < jnp.abs(W.mT), W, W.mT))
    return F, symmetric_part(W) / 2


def _final_weights(problem: Problem, path: Path) -> Matrices:
    layout = problem.layout
    multipliers = jnp.where(layout.owns_final, path.final_multiplier, 0)

    def lagrangians(x: Vector) -> Vector:
        ending = problem.ending(x)
        return ending.cost + matvec(multipliers, ending.rows)

    return symmetric_part(jax.hessian(lagrangians)(path.mesh.last(path.table)[: layout.states])) / 2


def local_game(
    problem: Problem, path: Path, scales: Scales, convex: Flag | None, blur: Vector | None = None
) -> System:
    """By the fraction of the horizon. Its terms are evaluated anew at each time, so that the
    Riccati pass sees just where a cost's curvature jumps.

    If feedback laws are to be `convex`, the curvature is raised to semidefinite. That is done in
    the model's own units, so that the equilibrium does not depend on the iteration's scales.
    """
    layout, dtype = problem.layout, path.table.dtype
    n, real = layout.states, _real(layout)
    spread = np.eye(real.size, dtype=dtype)[real.ravel()]

    def raised(W: Matrices) -> Matrices:
        if convex is not None:
            return cond(convex, lambda: semidefinite(W, jnp.ones(W.shape[-1], dtype)), lambda: W)
        return semidefinite(W, scales.z[: W.shape[-1]]) if layout.constrained else W

    def terms(fraction: Scalar) -> Terms:
        z, costate, along, _ = Columns.of(layout, path.at(fraction))
        costate = jnp.zeros_like(costate) if layout.feedback == "costs" else costate
        prices = Rates(costate, jnp.ones(layout.players, dtype), jnp.maximum(along, 0))
        F, W = _expanded(problem, fraction, jnp.clip(z, *problem.box(fraction, z)), prices, blur)
        free = takes_part(problem, fraction, z, scales)
        kept = jnp.pad(free, (n, 0), constant_values=True)
        W = raised(jnp.where(kept[:, None] & kept, W, 0))
        B = matmul(jnp.where(free, F[:, n:], 0), spread).reshape(n, *real.shape).swapaxes(0, 1)
        idle = matvec(spread.T, (~free).astype(dtype)).reshape(real.shape) + ~real
        Q, R = jnp.zeros_like(W[:, :n, :n]), jax.vmap(jnp.diag)(idle)
        return with_joint(F[:, :n], B, Q, R, None, padded(W, n, real))

    zero = jnp.zeros((), dtype)
    return System(
        function=record(terms, dtype, lift=False),
        QT=raised(_final_weights(problem, path)),
        cost_T=None,
        x0=jnp.zeros(n, dtype),
        t0=zero,
        T=zero + 1,
        breaks=path.mesh.edges[1:-1],
        n=n,
        form="feedback" if layout.feedback else "open_loop",
        rough=False,
    )
