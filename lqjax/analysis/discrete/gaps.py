"""`nash_gap` in discrete time."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.analysis.responses import gains_of
from lqjax.linalg.products import congruence, matvec
from lqjax.passes.discrete.recursion import backward, forward, report_on
from lqjax.passes.discrete.step import discounted
from lqjax.passes.shared.report import Cause, code
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.discrete import build_discrete, own_terms
from lqjax.problems.functions import record
from lqjax.problems.reductions import facing
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, Scalar, Vector
from lqjax.solving.values import Values
from lqjax.tracing import compilation


def _loss(terms: Terms, later: Matrices, miss: Vector) -> Array:
    """Completing the square: a control that misses the best by this costs so much more."""
    curvature = terms.R + congruence(discounted(terms, later), terms.B)
    return congruence(curvature, miss[:, None])[:, 0, 0]


@compilation.jit()
def discrete_gaps(game: LinearQuadratic, values: Values) -> Array:
    """From the `values` of a solution at each step."""
    # With a drift, the state is (x, 1), in which the others' controls can be written.
    game = game if game.c is not None else game._with(c=jnp.zeros(game.n, game._dtype))
    base, clock = build_discrete(game), game._clock
    gains, QT = gains_of(game, base.origin, values), game._terminal(clock.T, base.origin)
    everybody = base.replace(
        function=record(lambda t: own_terms(game, t, base.origin), base.dtype, False)
    )
    x = forward(everybody, gains, base.x0[:, None]).x[:-1, :, 0]

    def gap(i: Array) -> Scalar:
        own = lambda t: facing(base.form, everybody.function(t), i, gains[clock.step_at(t)[0]])
        system = base.replace(
            function=record(own, base.dtype, False), QT=QT[i[None]], form="control"
        )
        best = backward(system)
        losses = system.samples.map(_loss, best.P[1:], matvec(gains[:, i] - best.K[:, 0], x))
        report = report_on(system, best)
        failed = jnp.where(report.cause == code(Cause.NO_MINIMUM), jnp.inf, jnp.nan)
        return jnp.where(report.ok, system.faded(losses)[0], failed)

    return lax.map(gap, jnp.arange(game.players))
