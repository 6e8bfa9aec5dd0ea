"""`steady_state`: the infinite horizon."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.analysis.algebraic import Continuous, Root, algebraic_root
from lqjax.analysis.discrete.steady import discrete_law
from lqjax.analysis.horizon import long_horizon
from lqjax.analysis.marginal import is_detectable, unseen_modes
from lqjax.analysis.stationary import polish, with_offsets
from lqjax.crowds.base import Crowd
from lqjax.linalg.products import matvec
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.passes.routes import default_rtol_in
from lqjax.passes.shared.report import NEVER, Cause, Report, Status, first_cause, status_of
from lqjax.passes.shared.stiffness import stiffness
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import build_system
from lqjax.problems.discrete import build_discrete
from lqjax.problems.functions import record
from lqjax.problems.reduced import Reduced
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrix, Scalar
from lqjax.solving import options
from lqjax.solving.failures import raise_first
from lqjax.solving.values import joined, shown
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.trees import is_traced, pick


class SteadyState(NamedTuple):
    """The stationary law u = −K x + feedforward, with P shaped as one entry of `Solution.P`.

    `error` estimates that of P, relative to its largest entry. `status` is a `Status`.
    """

    P: Array
    K: Array
    feedforward: Array
    error: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether a stabilising solution was found."""
        return self.status == Status.OK.value


def steady_state(problem: LinearQuadratic | Crowd, *, throw: bool = True) -> SteadyState:
    """The infinite-horizon solution of a problem with constant coefficients.

    For a control problem this is the stabilising solution of the algebraic Riccati equation,
    in continuous time or, with `dt`, in discrete time.
    A game may have several stationary equilibria: this returns the limit of the finite horizon
    that ends with `QT`, and accepts marginal modes that no cost sees.
    With a discount ρ, stable means growing more slowly than exp(ρt/2).
    Derivatives are implicit. `T` and `x0` are not needed.

    Args:
        problem: A `Problem`, or any linear-quadratic game but a Stackelberg one.
        throw: As for `solve`.

    Raises:
        SolveError: There is no stabilising solution, or the horizon does not settle on one.
    """
    if isinstance(problem, Crowd):
        problem = options.read_model(problem, needs=())
    else:
        problem = options.read_problem(problem, needs=())
        options.refuse_target(problem, "steady_state", "There is no final time to meet it at.")
    if problem._form() == "stackelberg":
        raise ValueError(
            'equilibrium must be "open_loop" or "feedback" for a steady state; got "stackelberg", '
            "whose controls are not a feedback of x."
        )
    result, report = _steady_state(problem)
    if throw and not is_traced((problem, report)):
        raise_first(problem, report)
    return result


@compilation.jit()
@partial(fallible, ok=lambda out: out[0].ok)
def _steady_state(model: LinearQuadratic | Crowd) -> tuple[SteadyState, Report]:
    problem = model._reduced() if isinstance(model, Crowd) else model
    zero, n = jnp.zeros((), problem._dtype), problem.n
    whole: Any = (build_discrete if problem._discrete else build_system)(problem._over_one_step())
    if not whole.function.program.constant:
        raise ValueError("steady_state needs constant coefficients; got one that depends on t.")
    (P, error, found), gain = (discrete_law if problem._discrete else _law)(whole)
    gain = joined(problem, gain)
    feedforward = -jnp.sum(gain[:, n:], axis=1)
    if whole.origin is not None:
        feedforward += matvec(gain[:, :n], whole.origin)
    cause = first_cause(
        (Samples.of(whole.function, zero[None]).bad_time(constants=True) > NEVER, Cause.BAD_DATA),
        (problem.dt is not None and ~(problem.dt > 0), Cause.BAD_TIMES),
        (~found, Cause.NO_STEADY_STATE),
        (~(error < default_rtol_in(zero.dtype) ** 0.5), Cause.UNSTEADY_ROUNDING),
        (~jnp.isfinite(feedforward).all(), Cause.NO_STEADY_STATE),
    )
    report = Report.blank(zero.dtype).erring(error).failing(cause)
    law = shown(problem, P), gain[:, :n], feedforward
    law = problem._shown(*law) if isinstance(problem, Reduced) else law
    P, K, feedforward = void_unless(report.ok, law, pick(model))
    return SteadyState(P, K, feedforward, error, status_of(report.cause)), report


def _law(whole: System) -> tuple[Root, Array]:
    """The root for the user's states, and the gains for the whole state."""
    n, extended = whole.n, whole.terms(whole.t0)
    system = _homogeneous(whole, extended.leading(n))
    rate = stiffness(system)
    rate = jnp.where(rate > 0, rate, 1)
    unseen = partial(unseen_modes, extended, whole.QT, n, rate)
    # For a control problem, stabilising is part of what is asked.
    right = 0 * system.QT[0] if system.form == "control" else unseen()
    root = _root(system, extended.leading(n), rate, right)
    if not whole.affine:
        return root, extended.gain(root.P)
    left = unseen(left=True) if whole.reduced and not whole.symmetric else right
    return root, extended.gain(with_offsets(whole, extended, root.P, rate, left))


def _homogeneous(whole: System, terms: Terms) -> System:
    """Without affine terms, costs or derivatives."""
    n, function = whole.n, record(lambda _: terms, whole.dtype, lift=False)
    system = whole.between(whole.t0, whole.T, whole.x0[:n], whole.QT[:, :n, :n])
    return lax.stop_gradient(system.replace(function=function, origin=None, affine=False))


def _root(system: System, terms: Terms, rate: Scalar, unseen: Matrix) -> Root:
    if system.form in ("open_loop", "feedback"):
        limit, settled = long_horizon(system, rate, lax.stop_gradient(unseen))
        return polish(system, terms, limit, rate, unseen)._replace(stabilising=settled)
    # To damp the unseen modes changes nothing in P.
    terms = terms.undiscounted()._replace(game=None)
    terms = terms._replace(A=terms.A - rate * unseen)
    if system.form != "zero_sum":
        return algebraic_root(Continuous(terms, rate))
    limit, settled = long_horizon(system, rate, lax.stop_gradient(unseen))
    root = algebraic_root(Continuous(terms, rate), (limit[0], settled))
    # Near the least level of the maximiser's price P is huge, and rounding keeps the horizon from
    # settling. But it rises to any root that is above its start, if the costs see all that grows.
    Q, QT = lax.stop_gradient((terms.Q, system.QT))
    rises = is_semidefinite(jnp.concatenate([Q, QT, root.P - QT])).all()
    rises &= is_detectable(lax.stop_gradient(terms.A), Q, rate)
    return root._replace(stabilising=root.stabilising & (settled | rises))
