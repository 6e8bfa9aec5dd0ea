"""P and K about a path in discrete time, from the Riccati sweep of Newton's matrix.

As in continuous time, a control that a bound holds takes no part, and other constraints count only
through their multipliers. Where that leaves a step without a minimum, the controls are made dearer.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.adapt.estimate import active_rows
from lqjax.interior.newton.condensing import Condensed, condense
from lqjax.interior.newton.factors import factor
from lqjax.interior.newton.system import Factors
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.scheme.conditions import Collocation, Objective
from lqjax.interior.scheme.recursion import conditions_on
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.products import matvec
from lqjax.nonlinear.discrete.transcription import Stepwise
from lqjax.nonlinear.outputs import Record, point
from lqjax.nonlinear.plant import Plant
from lqjax.shapes import Flag, Scalar
from lqjax.solving.values import Values, held_at, shown
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import pick, present

# The shifts that are tried after none, in scaled variables: the first, their factor and the most.
_FIRST, _RISE, _MOST = 1e-2, 4, 1e12


def _matrix(problem: Stepwise, on: Collocation, record: Record) -> Condensed:
    now, (frozen, scales) = record.now, lax.stop_gradient((record.now, record.scales))
    one = jnp.ones((), now.z.dtype)
    held = (
        on.joined(active_rows(on, frozen, scales), jnp.zeros(on.layout.final_rows, bool))
        & on.is_hard
    )
    rigid = jnp.finfo(one.dtype).eps ** 1.25 * scales.of_rows(on) ** 2 / scales.row_costs(on)
    free = now._replace(
        slack=0 * frozen.slack, multiplier=jnp.ones_like(frozen.slack), elastic=None
    )
    objective = Objective(one, 0 * one, 0 * one, 0 * one)
    about = oracle.linearised(problem, on, now, one)
    return condense(on, free, about, objective, jnp.where(held, rigid, jnp.inf))


def _factors(on: Collocation, matrix: Condensed, scales: Scales, wanted: Flag) -> Factors:
    def shifted(matrix: Condensed, shift: Scalar) -> Factors:
        shifts = shift * scales.control_costs / scales.controls**2
        shifts = jnp.pad(shifts, (on.layout.costates, 0)) * scales.faded(on.mesh.edges[1:])
        return factor(on, matrix, shifts, jnp.asarray(False), None)

    frozen = lax.stop_gradient(matrix)
    wanting = lambda shift: (
        wanted & (shift < _MOST) & ~jnp.isfinite(shifted(frozen, shift).swept).all()
    )
    raised = lambda shift: jnp.maximum(_RISE * shift, _FIRST)
    return shifted(matrix, while_loop(wanting, raised, jnp.zeros((), scales.z.dtype)))


@compilation.jit()
def at_outputs(problem: Stepwise, record: Record, x: Array, u: Array) -> tuple:
    """P and K at every step; and P, K and the feedforward at the output times."""
    layout, n, ok = problem.layout, problem.plant.n, record.report.ok
    on = conditions_on(layout, lax.stop_gradient(record.earlier.path.mesh))
    swept = _factors(on, _matrix(problem, on, record), lax.stop_gradient(record.scales), ok).swept
    # The costate of a linear-quadratic problem is half the gradient of its cost.
    P = swept[:, : layout.costates, :n].reshape(len(swept), layout.players, -1, n)[:, :, :n] / 2
    P, K = jax.vmap(partial(shown, problem.plant))(P), swept[:, layout.costates :, :n]
    K, steps = K.at[-1].set(K[-2]), problem.frame.step(record.knots)
    last = record.earlier.path.table[-2, 0, :n]
    feedforward = u + matvec(K[steps], jnp.where((steps == len(K) - 1)[:, None], last, x))
    return void_unless(ok, ((P, K), P[steps], K[steps], feedforward), pick(problem))


@compilation.jit()
def evaluate(plant: Plant, record: Record, t: Any) -> Values:
    return held_at(plant._clock, fallible(_at_steps, lambda out: out[0])(plant, record)[1], t)


def _at_steps(plant: Plant, record: Record) -> tuple[Flag, Values]:
    frame, (P, K), ok = Stepwise(plant).frame, present(record.P).value, record.report.ok
    x, u = jax.vmap(partial(point, frame, record.earlier))(frame.fraction(jnp.arange(len(K))))
    feedforward = u + matvec(K, x.at[-1].set(x[-2]))
    return ok, Values(None, *void_unless(ok, (x, u, P, K, feedforward), pick(plant)))  # type: ignore[arg-type]
