"""`discretize`, and the tables that it makes."""

from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.analysis.sampling.fields import fields_of
from lqjax.analysis.sampling.steps import held_steps, running_terms
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import with_jumps_apart
from lqjax.problems.clock import count_steps, read_step
from lqjax.problems.games import Cooperation, Game
from lqjax.problems.limits import COPIES, require_memory
from lqjax.problems.sampled import Sampled
from lqjax.shapes import Flag, Scalar, Times
from lqjax.solving import options
from lqjax.solving.failures import raise_first
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import is_traced, lenient, pick, present

Linear = TypeVar("Linear", bound=LinearQuadratic)

_WEIGHTS = "A", "B", "Q", "R", "N", "R_cross", "joint"
_ALL = *_WEIGHTS, "c", "x_ref", "u_ref", "q", "r", "_prices", "noise"
#: The coefficients that a discrete one is made from, where those are not all.
_SOURCES = dict.fromkeys(_WEIGHTS, _WEIGHTS) | dict(
    A=("A",), B=("A", "B"), c=("A", "c"), noise=("A", "noise")
)
_outline = jax.jit(running_terms).eval_shape


@lenient
def discretize(problem: Linear, dt: Any) -> Linear:
    """The discrete problem whose controls are those of `problem`, held for the time `dt`.

    It is exact: its states are those at the samples, and its costs include all that the state and
    the noise cost between them. Its `A`, `B`, `Q`, `R` and `N` are the sampled matrices. In a game,
    `joint` has the weights on the others' controls. Coefficients that vary become tables over the
    horizon, so `T` is then needed.

    Args:
        problem: A `Problem`, `Game` or `ZeroSumGame` in continuous time.
        dt: The length of a step, of which T − t0 must be a multiple.
    """
    problem = cast(Linear, options.read_problem(problem, needs=()))
    if isinstance(problem, Cooperation):
        return discretize(problem.game, dt).cooperative(problem.weights)  # type: ignore[return-value]
    if problem._discrete:
        raise ValueError("problem must be in continuous time; got one that has its dt already.")
    if problem._form() == "stackelberg":
        raise ValueError(
            'dt is not supported with equilibrium="stackelberg"; it is with "open_loop".'
        )
    if (step := read_step(dt, problem._dtype)) is None:
        raise ValueError("dt must be one positive, finite number; got None.")
    steps, varies = count_steps(problem.t0, problem.T, step), not _outline(problem).program.constant
    if varies and steps is None:
        raise ValueError(
            "discretize needs T to tabulate coefficients that vary, and T, t0 and dt must not be "
            "traced, since they fix the length of the tables."
        )
    fields = _coefficients(problem, problem.t0, step, steps if varies else None)
    fields |= dict(dt=step, u_ref=None, _continuous=problem if varies else None)
    fields |= dict(R_cross=None) if isinstance(problem, Game) else {}
    return problem._with(**fields, _steps=steps)


def tabulated_from(problem: Linear, t0: Scalar, steps: int) -> Linear:
    """A problem from `discretize`, whose tables are for so many steps from t0 instead."""
    if isinstance(problem, Cooperation):
        return problem._with(game=tabulated_from(problem.game, t0, steps))
    fields = _coefficients(present(problem._continuous), t0, present(problem.dt), steps)
    return problem._with(
        **{name: own for name, own in fields.items() if _is_function(getattr(problem, name))}
    )


def _is_function(coefficient: Any) -> bool:
    return any(map(callable, jax.tree.leaves(coefficient, is_leaf=callable)))


def _coefficients(game: LinearQuadratic, t0: Scalar, dt: Scalar, steps: int | None) -> dict:
    """Those of the discrete problem. They are constant unless there is a number of `steps`."""
    size = COPIES * (steps or 1) * game.players * (game.n + game._controls.size + 1) ** 2
    require_memory(size * game._dtype.itemsize, "The discrete problem", "Take longer steps.")
    ts, tables, report = _tables(game, t0, dt, steps or 1)
    if not is_traced((game, report)):
        raise_first(game, report)

    def kept(name: str, table: Array) -> Any:
        sources = (getattr(game, source, None) for source in _SOURCES.get(name, _ALL))
        return Sampled(ts, table, "hold") if steps and _is_function(list(sources)) else table[0]

    return {name: jax.tree.map(partial(kept, name), own) for name, own in tables.items()}


@partial(WithRarePasses, static=(3,))
def _tables(game: LinearQuadratic, t0: Scalar, dt: Scalar, count: int) -> tuple[tuple, Flag]:
    """The steps' times, each coefficient at those, and the report."""
    found = fallible(partial(_tabulated, count=count), lambda out: out[2].ok)(game, t0, dt)
    return found, found[2].deferred


def _tabulated(
    game: LinearQuadratic, t0: Scalar, dt: Scalar, count: int
) -> tuple[Times, dict, Report]:
    game, timely = with_jumps_apart(game), (dt > 0) & jnp.isfinite(dt + t0)
    # Far from zero, a step's length would be rounded.
    t0 = jnp.where(timely & (not running_terms(game).program.constant), t0, 0)
    edges = t0 + jnp.where(timely, dt, 1) * jnp.arange(count + 1, dtype=dt.dtype)
    steps, report = held_steps(game, edges)
    report = Report.blank(dt.dtype).failing(first_cause((~timely, Cause.BAD_TIMES))).joined(report)
    return edges[:-1], void_unless(report.ok, fields_of(game, steps), pick((game, dt))), report
