"""Whether a path has met its target, and if not, whether any could."""

import jax.numpy as jnp
from jax import lax

from lqjax.linalg.elimination import one_at_a_time
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.passes.shared.saving import Path
from lqjax.problems.system import System
from lqjax.shapes import Matrix, Scalar, Vector
from lqjax.tracing.trees import present


def _row_sizes(system: System, path: Path) -> Vector:
    """Each row has its own: that of its states, and a share of the terms that steer it."""
    (C, aim, _), n = present(system.target), system.n
    multipliers = matvec(jnp.abs(aim.basis), jnp.abs(path.x[0, -len(C) :]))
    steering = system.eps**0.25 * matvec(jnp.abs(aim.gramian), multipliers)
    states = jnp.maximum(largest(system.states(path.x), 0), largest(path.x[:, :n], 0))
    return matvec(jnp.abs(C[:, :n]), states) + jnp.abs(present(system.xT)) + steering


def distance_from(moves: Matrix, miss: Vector) -> Scalar:
    """How far `miss` lies from the range of `moves`, whose zero columns come last."""
    across = lambda a: jnp.linalg.qr(a)[0] * jnp.all(a == 0, axis=0)
    return jnp.linalg.norm(matvec(one_at_a_time(across, moves).T, miss))


def on_target(system: System, path: Path, report: Report, tolerance: float) -> Report:
    """Fail if the target is out of reach. Any other miss is an error of the solve."""
    system, path = lax.stop_gradient((system, path))
    (C, aim, _), sizes = present(system.target), _row_sizes(system, path)
    miss, moves = matvec(C, path.x[-1]) - present(system.xT), matmul(aim.gramian, aim.basis)
    beyond = largest(ratio(miss - matvec(moves, matvec(aim.combinations, miss)), sizes))
    deficient = jnp.all(aim.basis == 0, axis=0).any()
    out_of_reach = deficient & (beyond > jnp.maximum(10 * report.error, tolerance))
    report = report.failing(first_cause((out_of_reach, Cause.OUT_OF_REACH)))
    error = jnp.maximum(report.error, largest(ratio(miss, sizes)))
    return report._replace(error=error, distance=distance_from(moves, miss))
