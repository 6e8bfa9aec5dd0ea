"""The linear-quadratic problem or game about a path, by the fraction of the horizon."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.feedback.junctions import Ramps
from lqjax.interior.feedback.tactics import Curvature
from lqjax.interior.layout import Layout
from lqjax.interior.oracle.stages import hamiltonian_slopes
from lqjax.interior.problem import Problem, Rates
from lqjax.interior.scheme.conditions import Linearised
from lqjax.interior.scheme.path import Columns, Path, interpolate
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import diagonal, identity_like, symmetric_part
from lqjax.linalg.products import matmul, matvec
from lqjax.linalg.semidefinite import semidefinite
from lqjax.problems.functions import record
from lqjax.problems.joint import padded, with_joint
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Matrices, Matrix, Scalar, Times, Vector
from lqjax.tracing.flow import if_any
from lqjax.tracing.trees import present


class Surroundings(NamedTuple):
    problem: Problem
    path: Path
    scales: Scales
    #: The `Curvature` that feedback laws keep.
    curvature: Count | None
    ramps: Ramps | None = None
    #: Those of z in which a constrained problem's curvature is raised.
    units: Vector | None = None
    #: The rows whose curvature counts.
    priced: Array | None = None
    #: The edges of the mesh, where those that are on a touch move with it.
    edges: Times | None = None

    @property
    def n(self) -> int:
        """The states that a law acts on. A parameter is not one."""
        return self.problem.layout.own_states

    def kept(self, array: Array, *axes: int) -> Array:
        """Without the entries for the parameters."""
        for axis in axes if self.problem.layout.parameters else ():
            array = jnp.delete(array, slice(self.n, self.problem.layout.states), axis)
        return array

    def raised(self, W: Matrices) -> Matrices:
        """Feedback laws raise it in the model's own units, so that the equilibrium does not depend
        on the path's."""
        layout, width = self.problem.layout, W.shape[-1]
        if self.curvature is not None:
            convex = self.curvature == Curvature.CONVEX.value
            return if_any(convex, lambda: semidefinite(W, jnp.ones(width, W.dtype)), W)
        if not (layout.constrained or layout.free_horizon):
            return W
        return semidefinite(W, self.kept(present(self.units), 0)[:width])

    def freedom(self, fraction: Scalar, own: Vector) -> Vector:
        """1 for each control that has a gain, and else 0. `own` is the curvature in each."""
        free = ~self.scales.linear
        # Without curvature in their own control, a player of a feedback game has no law.
        free &= (own > 1e-9 * self.scales.curvature * self.scales.faded(fraction)) | (
            self.curvature is not None
        )
        return free * (
            jnp.ones_like(own) if self.ramps is None else self.ramps.freedom(fraction, len(own))
        )

    def system(self, terms: Callable[[Scalar], Terms], QT: Matrices) -> System:
        layout = self.problem.layout
        edges = (self.path.mesh.edges if self.edges is None else self.edges)[1:-1]
        breaks = edges if self.ramps is None else jnp.sort(jnp.append(edges, self.ramps.ends))
        form = "feedback" if layout.feedback else "open_loop" if layout.is_game else "control"
        function, zero = record(terms, QT.dtype, lift=False), jnp.zeros((), QT.dtype)
        x0 = jnp.zeros(self.n, QT.dtype)
        return System(function, QT, None, x0, zero, zero + 1, breaks, self.n, form, rough=False)


def _real(layout: Layout) -> np.ndarray:
    """Which of the padded controls, of shape (players, r), are real."""
    sizes = layout.owns.sum(1)
    return np.arange(sizes.max()) < sizes[:, None]


def joined(layout: Layout, gains: Matrices) -> Matrix:
    """The rows of each player's padded `gains` that belong to real controls, in order."""
    rows, real = gains.reshape(-1, gains.shape[-1]), _real(layout)
    return rows if real.all() else rows[np.flatnonzero(real)]


def _without_held(W: Matrices, free: Vector) -> Matrices:
    """Without the rows and columns of the controls that are not `free`."""
    kept = jnp.pad(free, (W.shape[-1] - len(free), 0), constant_values=1)
    return jnp.where(kept[:, None] * kept > 0, W * kept[:, None] * kept, 0)


def _idle(own: Vector, free: Vector) -> Vector:
    """What gives a control that is not `free` its `own` weight back, or some other."""
    return jnp.where(own > 0, own, 1) * (1 - free**2)


def local_problem(around: Surroundings, about: Linearised) -> System:
    """For one player and a smooth model. Its terms are interpolated between the stages."""
    n, m = around.n, around.problem.layout.controls
    curved = (~around.scales.linear).astype(about.curvature.dtype)
    W = _without_held(around.kept(about.curvature, -1, -2), curved) / 2
    F = around.kept(about.slopes.rates.dynamics[..., :n, :], -1)
    QT = jnp.pad(about.final_curvature[:n, :n] / 2, (0, m))
    both = around.raised(jnp.append(W.reshape(-1, n + m, n + m), QT[None], axis=0))
    W, QT = both[:-1].reshape(W.shape), both[-1:, :n, :n]
    table = jnp.concatenate([F, W], axis=-2).reshape(*F.shape[:2], -1)
    table = jnp.concatenate([around.path.mesh.scheme.at_start(table), table], axis=1)

    def terms(fraction: Scalar) -> Terms:
        F, W = jnp.split(interpolate(around.path.mesh, table, fraction).reshape(-1, n + m), [n])
        free = around.freedom(fraction, own := diagonal(W[n:, n:]))
        B, W = jnp.where(free > 0, F[:, n:] * free, 0), _without_held(W, free)
        R = W[n:, n:] + _idle(own, free) * identity_like(W[n:, n:])
        return Terms.build(F[:, :n], *(a[None] for a in (B, W[:n, :n], R, inverse(R), W[:n, n:])))

    return around.system(terms, symmetric_part(QT))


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
        return F, symmetric_part(W) / 2
    beside = jax.vmap(lambda z, e: jax.jvp(first_order, (z,), (e,)), out_axes=-1)
    sides = z + jnp.stack([jnp.diag(blur), -jnp.diag(blur)])
    values, (_, ends) = jax.vmap(beside, (0, None))(sides, jnp.eye(len(z), dtype=z.dtype))
    F, W = ((above - below) / (2 * blur) for above, below in values)
    # Across a kink the average holds an impulse, which the law itself does not see.
    least, most = jnp.minimum(*ends), jnp.maximum(*ends)
    W = jnp.where(least > W, least, jnp.where(most < W, most, W))
    # The columns pass a jump at different rates. The lesser of two mirror entries keeps a
    # semidefinite jump so throughout, where their mean would make `semidefinite` jump itself.
    return F, symmetric_part(jnp.where(W * W.mT < 0, 0, jnp.where(abs(W) < abs(W.mT), W, W.mT))) / 2


def _final_weights(problem: Problem, path: Path) -> Matrices:
    layout = problem.layout
    multipliers = jnp.where(layout.owns_final, path.final_multiplier, 0)

    def lagrangians(x: Vector) -> Vector:
        ending = problem.ending(x)
        return ending.cost + matvec(multipliers, ending.rows)

    return symmetric_part(jax.hessian(lagrangians)(path.mesh.last(path.table)[: layout.states])) / 2


def local_game(around: Surroundings, blur: Vector | None = None) -> System:
    """Its terms are evaluated anew at each time, so that the Riccati pass sees just where a
    curvature jumps."""
    problem, path, n = around.problem, around.path, around.n
    layout, dtype = problem.layout, path.table.dtype
    real = _real(layout)
    spread = np.eye(real.size, dtype=dtype)[real.ravel()]

    def terms(fraction: Scalar) -> Terms:
        z, costate, along, _ = Columns.of(layout, path.at(fraction))
        if around.curvature is not None:
            costate = jnp.where(around.curvature == Curvature.WHOLE.value, costate, 0)
        along = along if around.priced is None else jnp.maximum(along, 0) * around.priced
        prices = Rates(costate, jnp.ones(layout.players, dtype), along)
        z = jnp.clip(z, *problem.frame.box(fraction, z))
        F, W = _expanded(problem, fraction, z, prices, blur)
        F, W = around.kept(F[:n], -1), around.kept(W, -1, -2)
        own = diagonal(W)[np.array(layout.owners), n + np.arange(layout.controls)]
        free = around.freedom(fraction, own)
        B = matmul(jnp.where(free > 0, F[:, n:] * free, 0), spread)
        idle = matvec(spread.T, _idle(own, free)).reshape(real.shape) + ~real
        Q, R = jnp.zeros_like(W[:, :n, :n]), jax.vmap(jnp.diag)(idle)
        W = padded(around.raised(_without_held(W, free)), n, real)
        return with_joint(F[:, :n], B.reshape(n, *real.shape).swapaxes(0, 1), Q, R, None, W)

    return around.system(terms, around.raised(_final_weights(problem, path)[:, :n, :n]))


def blurred(around: Surroundings) -> tuple[System, Scalar]:
    """`local_game` for derivatives, and the tolerance that it needs.

    They cannot see a jump of the curvature move, as that of max(0, x)² does with the path. So jumps
    become narrow ramps. The steps must resolve these, although they hardly change the P that steers
    them. That takes all the digits that differences of slopes leave.
    """
    eps = jnp.asarray(jnp.finfo(around.path.table.dtype).eps)
    return local_game(around, eps**0.2 * around.scales.z), eps**0.75
