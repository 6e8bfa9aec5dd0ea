"""The start that meets a target: one small linear system in its handles."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.elimination import one_at_a_time
from lqjax.linalg.entries import diagonal
from lqjax.linalg.products import matmul, matvec
from lqjax.problems.system import System
from lqjax.shapes import Matrices, Matrix, Scalar, Vector
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import present


def sight(system: System, links: Matrices, later: Matrix | None = None) -> Matrix | None:
    """The map from the state before `links` to C x(T), given that from the state after them."""
    if system.target is None:
        return None
    if later is None:
        later = jnp.pad(system.target.C, ((0, 0), (0, system.size - system.n)))
    return scan(lambda rows, link: (matmul(rows, link), None), later, links, reverse=True)[0]


def _pseudo_inverse(a: Matrix) -> Matrix:
    """Directions that rounding alone could have given their size count as missing."""
    invert = lambda a: jnp.linalg.pinv(a, rtol=float(jnp.finfo(a.dtype).eps) ** 0.75)
    return one_at_a_time(invert, jnp.where(jnp.isfinite(a), a, 0))


class Aim(NamedTuple):
    """How the handles move C x(T). For one player, `M` is the closed loop's Gramian, scaled."""

    system: System
    rows: Matrix
    M: Matrix
    inverse: Matrix
    units: Vector

    @classmethod
    def of(cls, system: System, rows: Matrix) -> "Aim":
        M = rows[:, -len(rows) :]
        frozen = lax.stop_gradient(M)
        # The rank must not depend on the units of the target's rows.
        units = jnp.sqrt(jnp.where(diagonal(frozen) == 0, 1, jnp.abs(diagonal(frozen))))
        inverse = _pseudo_inverse(frozen / units / units[:, None]) / units / units[:, None]
        return cls(system, rows, M, inverse, units)

    def handles(self, miss: Vector) -> Vector:
        """The state, zero but for its handles, that moves C x(T) by `miss`."""
        solvers = lambda _, b: matvec(self.inverse, b), lambda _, b: matvec(self.inverse.T, b)
        handles = lax.custom_linear_solve(lambda a: matvec(self.M, a), miss, *solvers)
        return jnp.pad(handles, (self.system.size - len(miss), 0))

    def start(self) -> Vector:
        start = self.system.x0
        # The second round takes out the rounding of the inverse.
        for _ in range(2):
            start += self.handles(present(self.system.xT) - matvec(self.rows, start))
        return start

    def distance(self) -> Scalar:
        """How far the target lies from the nearest value that C x(T) can take."""
        aim: Aim = lax.stop_gradient(self)
        scaled = matmul(aim.M, aim.inverse) * aim.units / aim.units[:, None]
        missing = jnp.eye(len(scaled), dtype=scaled.dtype) - scaled
        across = _leading_range(missing / aim.units[:, None], jnp.round(jnp.trace(missing)))
        return jnp.linalg.norm(
            matvec(across.T, present(aim.system.xT) - matvec(aim.rows, aim.system.x0))
        )


def _leading_range(a: Matrix, rank: Array) -> Matrix:
    """An orthonormal basis of the range of `a`, padded with zero columns."""
    vectors = one_at_a_time(lambda a: jnp.linalg.svd(a)[0], jnp.where(jnp.isfinite(a), a, 0))
    return jnp.where(jnp.arange(len(a)) < rank, vectors, 0)


def initial_state(system: System, rows: Matrix | None) -> tuple[Vector, Scalar | None]:
    """The whole state at t0, and the distance from the target that remains."""
    if rows is None:
        return system.x0, None
    aim = Aim.of(system, rows)
    return aim.start(), aim.distance()
