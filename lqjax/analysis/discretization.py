"""`discretize`: the exact discrete problem for controls that are held over each step.

Within a step, z = (x, u) has no control, so each player's cost of that step is P of an ordinary
continuous problem. The passes solve it, with their error control and their search for switches.
"""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import last_failure, pattern
from lqjax.linalg.products import matmul, matvec
from lqjax.linalg.roots import covariance_factor
from lqjax.passes.routes import automatic_pass, default_rtol
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import with_breaks_of, with_jumps_apart
from lqjax.problems.clock import count_steps, read_step
from lqjax.problems.functions import record
from lqjax.problems.games import Cooperation, Game, ZeroSumGame
from lqjax.problems.limits import COPIES, require_memory
from lqjax.problems.reductions import zero_sum_terms
from lqjax.problems.sampled import Sampled
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, Scalar, Times, Vector
from lqjax.solving import options
from lqjax.solving.failures import raise_first
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import is_traced, lenient, pick, present, select

Linear = TypeVar("Linear", bound=LinearQuadratic)

_WEIGHTS = "A", "B", "Q", "R", "N", "R_cross", "joint"
_ALL = *_WEIGHTS, "c", "x_ref", "u_ref", "q", "r", "_prices", "noise"
#: The coefficients that a discrete one is made from, where those are not all.
_SOURCES = dict.fromkeys(_WEIGHTS, _WEIGHTS) | dict(
    A=("A",), B=("A", "B"), c=("A", "c"), noise=("A", "noise")
)
# The share of the default rtol that is aimed at.
_FINER = 1e-3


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
    problem = options.read_problem(problem, needs=())
    if isinstance(problem, Cooperation):
        return discretize(problem.game, dt).cooperative(problem.weights)  # type: ignore[return-value]
    if problem._discrete:
        raise ValueError("problem must be in continuous time; got one that has its dt already.")
    if problem._form() == "stackelberg":
        raise ValueError(
            'dt is not supported with equilibrium="stackelberg"; it is with "open_loop".'
        )
    step = read_step(False if dt is None else dt, problem._dtype)
    steps, varies = count_steps(problem.t0, problem.T, step), not _outline(problem).program.constant
    if varies and steps is None:
        raise ValueError(
            "discretize needs T to tabulate coefficients that vary, and T, t0 and dt must not be "
            "traced, since they fix the length of the tables."
        )
    fields = _coefficients(problem, problem.t0, present(step), steps if varies else None)
    fields |= dict(dt=step, u_ref=None, _continuous=problem if varies else None)
    fields |= dict(R_cross=None) if isinstance(problem, Game) else {}
    return problem._with(**fields)._with(_steps=steps)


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


def _running(game: LinearQuadratic) -> Any:
    return record(lambda t: (game._terms(t), game._intensity(t)), game._dtype, lift=False)


_outline = jax.jit(_running).eval_shape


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


def _held_terms(game: LinearQuadratic, player: Array, origin: Vector | None, t: Scalar) -> Terms:
    """Those of z = (x − origin, any constant, the padded controls), with one player's cost."""
    terms = game._terms(t, origin)
    terms = zero_sum_terms(terms) if isinstance(game, ZeroSumGame) else terms
    (p, n, r), dtype = terms.B.shape, game._dtype
    x, u = np.split(np.eye(n + p * r, dtype=dtype), [n])
    A = matmul(x.T, jnp.hstack([terms.A, *terms.B]))
    Q, one = (
        terms.running_cost(jnp.asarray(x), jnp.asarray(-u))[player[None]],
        jnp.ones((1, 1, 1), dtype),
    )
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


class _Step(NamedTuple):
    """One player's view of a step, in the z of `_held_terms`."""

    origin: Vector
    transition: Matrix
    cost: Matrix
    #: The covariance that the noise adds, and what it costs within the step.
    added: Matrix | None
    noise_cost: Scalar | None


def _integrated(
    game: LinearQuadratic, whole: System, player: Array, ends: Times
) -> tuple[_Step, Report]:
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
    return _Step(origin, loop.transitions[0], loop.P[0, 0], added, cost), report


def _by_player(game: LinearQuadratic, stack: Array, axes: int) -> Any:
    """The coefficient from a `stack` whose last `axes` run over a player's padded controls."""
    if not isinstance(game, Game | ZeroSumGame):
        return stack[:, 0]
    if len(set(game.control_sizes)) == 1:
        return stack
    return tuple(
        stack[:, i][(..., *[slice(size)] * axes)] for i, size in enumerate(game.control_sizes)
    )


def _dynamics(game: LinearQuadratic, steps: _Step) -> dict[str, Any]:
    n, transition, origin = game.n, steps.transition[:, 0, : game.n], steps.origin[:, 0]
    B = transition[..., n + game._affine :].reshape(-1, n, *game._controls.shape)
    fields = dict(A=transition[..., :n], B=_by_player(game, B.swapaxes(1, 2), 1))
    if game.c is not None:
        fields["c"] = transition[..., n] + origin - matvec(fields["A"], origin)
    if steps.added is not None:
        fields["noise"] = covariance_factor(steps.added[:, 0, :n, :n])
    return fields


def _costs(game: LinearQuadratic, steps: _Step) -> dict[str, Any]:
    """Q, R, N, q and r hold what they can. The weights on others' controls go to `joint`."""
    n, first, (p, r), M = game.n, game.n + game._affine, game._controls.shape, steps.cost
    zero_sum, is_game, each = isinstance(game, ZeroSumGame), isinstance(game, Game), np.arange(p)
    signed = jnp.concatenate([M, -M], axis=1) if zero_sum else M
    own = lambda a: a.reshape(*a.shape[:-1], p, r)[:, each, ..., each, :].swapaxes(0, 1)
    shown = lambda a: a if is_game else a[:, 0]
    rows = own(signed[..., first:])
    fields = dict(Q=shown(M[..., :n, :n]), R=_by_player(game, own(rows[:, :, first:].mT), 2))
    fields |= {} if zero_sum else dict(N=_by_player(game, rows[:, :, :n], 1))
    fixed = None if steps.noise_cost is None else steps.noise_cost
    if game._affine:
        fields |= dict(q=shown(M[..., :n, n]), r=_by_player(game, rows[:, :, n], 1))
        constant = M[..., n, n] - 2 * jnp.sum(M[..., :n, n] * steps.origin, -1)
        fixed = constant if fixed is None else fixed + constant
    fields |= {} if fixed is None else dict(_fixed_cost=shown(fixed))
    if not (is_game or zero_sum):
        return fields
    others = _of_others(game, M)
    real = np.flatnonzero(np.r_[np.ones(n, bool), [False] * game._affine, game._controls.ravel()])
    fields["joint"] = shown(others[..., real[:, None], real])
    if is_game and game._affine:
        fields["_prices"] = others[..., n, first:] - matvec(others[..., first:, :n], steps.origin)
    return fields


def _of_others(game: LinearQuadratic, M: Matrices) -> Matrices:
    """Each form, less its part in the states and in its own player's control alone."""
    p, r = game._controls.shape
    owners = np.r_[np.full(game.n + game._affine, -1), np.arange(p).repeat(r)]
    if isinstance(game, ZeroSumGame):
        return jnp.where(owners[:, None] != owners, M, 0)
    theirs = (owners >= 0) & (owners != np.arange(p)[:, None])
    return jnp.where(theirs[:, None] | theirs[..., None], M, 0)


@partial(WithRarePasses, static=(3,))
def _tables(game: LinearQuadratic, t0: Scalar, dt: Scalar, count: int) -> tuple[tuple, Flag]:
    """The steps' times, each coefficient at those, and the report."""
    found = fallible(partial(_tabulated, count=count), lambda out: out[2].ok)(game, t0, dt)
    return found, found[2].deferred


def _tabulated(
    game: LinearQuadratic, t0: Scalar, dt: Scalar, count: int
) -> tuple[Times, dict, Report]:
    game, timely = with_jumps_apart(game), (dt > 0) & jnp.isfinite(dt + t0)
    running = _running(game)
    t0, dt = jnp.where(timely & (not running.program.constant), t0, 0), jnp.where(timely, dt, 1)
    edges, none = t0 + dt * jnp.arange(count + 1, dtype=dt.dtype), jnp.zeros((1, 0, 0), dt.dtype)
    whole = System(
        running, none, None, edges[:0], edges[0], edges[-1], edges[:0], game.n, "control", False
    )
    whole, players = (
        with_breaks_of(game, whole, noise=True),
        1 if isinstance(game, ZeroSumGame) else game.players,
    )
    ends = jnp.repeat(jnp.stack([edges[:-1], edges[1:]], axis=1), players, axis=0)
    cases = jnp.tile(jnp.arange(players), count), ends
    steps, reports = lax.map(lambda case: _integrated(game, whole, *case), cases)
    steps = jax.tree.map(lambda a: a.reshape(count, players, *a.shape[1:]), steps)
    finite = jnp.isfinite(steps.cost).all((1, 2, 3)) & jnp.isfinite(steps.transition).all((1, 2, 3))
    report = reports.merged().failing(
        first_cause((~finite.all(), Cause.OVERFLOW)), last_failure(finite, edges[:-1])
    )
    report = select(reports.deferred.any(), Report.blank(dt.dtype).deferring(timely), report)
    report = select(
        timely, report, Report.blank(dt.dtype).failing(first_cause((~timely, Cause.BAD_TIMES)))
    )
    tables = _dynamics(game, steps) | _costs(game, steps)
    return edges[:-1], void_unless(report.ok, tables, pick((game, dt))), report
