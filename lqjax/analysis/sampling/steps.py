"""What a continuous problem does over each step, while its controls are held.

Within a step, z = (x, u) has no control, so each player's cost of that step is P of an ordinary
continuous problem. The passes solve it, with their error control and their search for switches.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import largest, pattern
from lqjax.linalg.products import matmul
from lqjax.passes.routes import automatic_pass, default_rtol
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import with_breaks_of
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.games import ZeroSumGame
from lqjax.problems.reductions import zero_sum_terms
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrix, Scalar, Times, Vector

# The share of the default rtol that is aimed at.
_FINER = 1e-3


def running_terms(game: LinearQuadratic) -> TimeFunction:
    return record(lambda t: (game._terms(t), game._intensity(t)), game._dtype, lift=False)


def _held_terms(game: LinearQuadratic, player: Array, origin: Vector | None, t: Scalar) -> Terms:
    """Those of the z of a `Step`, with one player's cost."""
    terms = game._terms(t, origin)
    terms = zero_sum_terms(terms) if isinstance(game, ZeroSumGame) else terms
    (p, n, r), dtype = terms.B.shape, game._dtype
    x, u = map(jnp.asarray, np.split(np.eye(n + p * r, dtype=dtype), [n]))
    A = matmul(x.T, jnp.hstack([terms.A, *terms.B]))
    Q, one = terms.running_cost(x, -u)[player[None]], jnp.ones((1, 1, 1), dtype)
    return Terms.build(
        A,
        jnp.zeros((1, len(A), 1), dtype),
        Q,
        one,
        one,
        None,
        discount=None if terms.discount is None else terms.discount[player[None]],
        noise=None if game.noise is None else jnp.pad(game._intensity(t), (0, len(A) - game.n)),
    )


class Step(NamedTuple):
    """One player's view of a step, in z = (x − origin, any constant, the padded controls)."""

    origin: Vector
    transition: Matrix
    cost: Matrix
    #: The covariance that the noise adds, and what it costs within the step.
    added: Matrix | None
    noise_cost: Scalar | None


def _integrated(
    game: LinearQuadratic, whole: System, player: Array, ends: Times
) -> tuple[Step, Report]:
    """The state is measured from the player's reference, or their costs would cancel."""
    origin = None if game.x_ref is None else game._stack("x_ref", ends[0])[player]
    function = record(partial(_held_terms, game, player, origin), whole.dtype, lift=False)
    terms = function(ends[0])
    zero = jnp.zeros_like(terms.Q)
    system = whole.between(ends[0], ends[1], pattern(terms.A[0]), zero)
    system = system.replace(function=function, n=len(terms.A), discount=terms.discount)
    system = system if game.noise is None else system.replace(cost_T=zero)
    rtol = default_rtol(system)
    loop = automatic_pass(
        system, ends, jnp.asarray(max(_FINER * rtol, 100 * system.eps), system.dtype)
    )
    report = loop.report.failing(first_cause((~(loop.report.error <= rtol), Cause.ILL_CONDITIONED)))
    added, cost = (None if a is None else a[0] for a in (loop.process_noises, loop.noise_cost))
    origin = jnp.zeros(game.n, whole.dtype) if origin is None else origin
    return Step(origin, loop.transitions[0], loop.P[0, 0], added, cost), report


def held_steps(game: LinearQuadratic, edges: Times) -> tuple[Step, Report]:
    """Those between the `edges`, stacked by step and then by player. A zero-sum game has one."""
    count, players = len(edges) - 1, 1 if isinstance(game, ZeroSumGame) else game.players
    none, running = edges[:0], running_terms(game)
    whole = System(running, none, None, none, edges[0], edges[-1], none, game.n, "control", False)
    whole = with_breaks_of(game, whole, noise=True)
    ends = jnp.repeat(jnp.stack([edges[:-1], edges[1:]], axis=1), players, axis=0)
    cases = jnp.tile(jnp.arange(players), count), ends
    steps, reports = lax.map(lambda case: _integrated(game, whole, *case), cases)
    finite = jnp.isfinite(largest(steps.cost) + largest(steps.transition))
    report = Report.blank(edges.dtype).deferring(reports.deferred.any()).joined(reports.merged())
    steps = jax.tree.map(lambda a: a.reshape(count, players, *a.shape[1:]), steps)
    return steps, report.failing(first_cause((~finite, Cause.OVERFLOW)))
