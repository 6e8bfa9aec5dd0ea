"""From a problem to its `System`."""

from typing import Any, TypeVar

import jax.numpy as jnp

from lqjax.linalg.products import combine
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.breaks import VARIABLE_STEPS, Breaks, find_breaks, functions_in
from lqjax.problems.functions import record
from lqjax.problems.games import Cooperation, players_of, present_weights
from lqjax.problems.origin import choose_origin
from lqjax.problems.reduced import Reduced
from lqjax.problems.reductions import (
    cooperative_terms,
    stackelberg_terms,
    stackelberg_weight,
    zero_sum_terms,
)
from lqjax.problems.switches import MARGIN
from lqjax.problems.system import System
from lqjax.problems.ties import untied
from lqjax.problems.watch import Plan
from lqjax.shapes import (
    Vector,
)
from lqjax.tracing.trees import pick

Linear = TypeVar("Linear", bound=LinearQuadratic)


def with_jumps_apart(problem: Linear) -> Linear:
    """`problem`, in which jumps at the same time have their own derivatives."""
    game = players_of(problem)
    finite = lambda game, t: jnp.stack([jnp.isfinite(a).all() for a in pick(game._terms(t))]).all()
    if (apart := untied(game, finite, 8 * MARGIN)) is game:
        return problem
    return problem._with(game=apart) if isinstance(problem, Cooperation) else apart


def with_breaks_of(
    game: LinearQuadratic, system: System, plan: Plan = VARIABLE_STEPS, noise: bool = False
) -> System:
    """`system`, with the breaks of the coefficients that the game reads along its horizon."""
    if system.constant:
        return system.with_breaks(Breaks(system.breaks[:0]))
    unread = ("QT", "qT", "xT", "CT", *(() if noise else ("noise",)))
    functions = functions_in(game._with(**dict.fromkeys(unread)))
    horizon, knots = (system.t0, system.T), system.function.knots
    rough = [f for f in functions if f.program.rough]
    blind = any(f.reading.blind for f in rough)
    breaks = find_breaks(functions, game.breakpoints, knots, horizon, plan._replace(fenced=blind))
    clock = (*horizon, game.breakpoints, *knots) if blind else None
    return system.with_breaks(breaks).replace(rough=bool(rough), clock=system.clock or clock)


def build_system(
    problem: LinearQuadratic, origin: Vector | None = None, plan: Plan = VARIABLE_STEPS
) -> System:
    """Reduce a problem that has `T` and `x0`. By default it chooses its own `origin`."""
    game, form = players_of(problem), problem._form()
    assert problem.T is not None and problem.x0 is not None
    t0, T, x0 = (jnp.asarray(a, game._dtype) for a in (problem.t0, problem.T, problem.x0))
    if origin is None:
        origin = game.origin if isinstance(game, Reduced) else choose_origin(game)
    QT = game._terminal(T, origin)
    cost_T = QT if form in ("open_loop", "stackelberg", "cooperative") else None
    if origin is not None:
        x0 -= origin
    if game._affine:
        x0 = jnp.append(x0, jnp.ones((), x0.dtype))
    reduce: Any = lambda terms, t: terms
    if form == "zero_sum":
        reduce, QT = lambda terms, t: zero_sum_terms(terms), QT[:1]
    elif form == "stackelberg":
        reduce = lambda terms, t: stackelberg_terms(terms)
        QT, x0 = stackelberg_weight(QT), jnp.pad(x0, (0, len(x0)))
    elif isinstance(problem, Cooperation):
        reduce = lambda terms, t: cooperative_terms(
            terms, present_weights(game, problem.weights, t)
        )
        QT = combine(present_weights(game, problem.weights, T), QT)[None]
    terms = record(lambda t: reduce(game._terms(t, origin), t), x0.dtype, lift=False)
    discount = game._discounts()
    system = System(
        function=terms,
        QT=QT,
        cost_T=cost_T,
        x0=x0,
        t0=t0,
        T=T,
        breaks=jnp.zeros(0, x0.dtype),
        n=problem.n,
        form=form,
        rough=False,
        origin=origin,
        affine=game._affine,
        discount=discount[:1] if form == "zero_sum" and discount is not None else discount,
    )
    if isinstance(game, Reduced):
        system = system.replace(reduced=True, cost_T=game._final_cost(), split=game._split)
    return with_breaks_of(game, system, plan)
