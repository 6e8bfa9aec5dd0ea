"""The start that meets a target: one small linear system in its multipliers."""

import jax.numpy as jnp

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import matmul, matvec
from lqjax.problems.system import System
from lqjax.shapes import Matrices, Matrix, Vector
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import present


def sensitivity(
    system: System, transitions: Matrices, later: Matrix | None = None
) -> Matrix | None:
    """The map from the state before `transitions` to the target's independent combinations of x(T),
    given that from the state after them."""
    if system.target is None:
        return None
    if later is None:
        later = matmul(system.target.aim.combinations, system.target.C)
    return scan(
        lambda rows, transition: (matmul(rows, transition), None), later, transitions, reverse=True
    )[0]


def initial_state(system: System, rows: Matrix | None) -> Vector:
    """The whole state at t0, given the `sensitivity` from there."""
    if rows is None:
        return system.x0
    combinations, count = present(system.target).aim.combinations, len(rows)
    # No control moves the combinations that are left out, and their multipliers stay zero.
    left_out = jnp.all(combinations == 0, axis=1)
    gramian = rows[:, -count:] + left_out * identity_like(combinations)
    miss = matvec(combinations, present(system.xT)) - matvec(rows, system.x0)
    return system.x0.at[-count:].set(solve(gramian, miss[:, None])[:, 0])
