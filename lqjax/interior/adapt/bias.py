"""How far the barrier holds a path from the solution.

That is about μ over a bound's multiplier. Where the multiplier vanishes, as at the end of an arc
or for a variable that rests on its bound, it is √μ, and no finer mesh reduces it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from lqjax.interior.ipm.iteration import Findings
from lqjax.interior.ipm.state import State
from lqjax.interior.newton.direction import direction
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.problem import Frame
from lqjax.interior.scheme.conditions import Collocation, Iterate, Residual
from lqjax.interior.scheme.path import Path, clipped
from lqjax.tracing.trees import present, zeros_like


def least_barrier(dtype: DTypeLike) -> float:
    """A check takes a tenth of this, at which slacks are still well above rounding."""
    return 10 * float(jnp.finfo(dtype).eps) ** 0.9


def predicted(on: Collocation, state: State, found: Findings, work: Workspace) -> Iterate:
    """The iterate at μ = 0 to first order: Mehrotra's predictor, with the last step's factors."""
    now, relaxation = state.now, state.subproblem(on).objective.relaxation
    met = zeros_like((now.start, found.about.diagonal, now.states()))
    residual = Residual(*met, complementarity=now.slack * now.multiplier, rows=relaxation)
    if work.matrix.unpaid is not None:
        residual = residual._replace(elastic=present(now.elastic) * work.matrix.unpaid)
    change = direction(on, now, found.about, work.matrix, work.factors, residual, exact=True)
    return jax.tree.map(jnp.add, now, change)


class Shift(NamedTuple):
    """What that changes in x and u at the stages."""

    own: Array
    #: In a control as it is reported, from which most of the bias drops out; see `unclipped`.
    reported: Array


def shift(frame: Frame, on: Collocation, state: State, found: Findings, work: Workspace) -> Shift:
    width = len(state.scales.z)

    def both(now: Iterate) -> Shift:
        table = Path.of(on, now, found.about, state.scales).table
        return Shift(now.z, clipped(frame, on.mesh.points(), table[:, 1:, :width]))

    moved = map(jnp.subtract, both(predicted(on, state, found, work)), both(state.now))
    return Shift(*(on.mesh.only_used(jnp.where(jnp.isfinite(a), jnp.abs(a), 0)) for a in moved))
