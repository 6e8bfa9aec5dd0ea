"""`constrained`: a linear-quadratic problem with limits, as a nonlinear model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.products import matvec
from lqjax.nonlinear.models import NonlinearProblem
from lqjax.nonlinear.reading import AtEnd
from lqjax.problems.control import Problem
from lqjax.problems.games import Cooperation
from lqjax.shapes import Scalar, Vector
from lqjax.solving.options import read_problem
from lqjax.tracing.trees import lenient


@lenient
def constrained(
    problem: Problem,
    *,
    u_min: Any = None,
    u_max: Any = None,
    x_min: Any = None,
    x_max: Any = None,
    path_constraint: Callable | None = None,
) -> NonlinearProblem:
    """A `Problem`, with its references, discount and target, as a model with these limits.

    The keywords are those of `NonlinearProblem`.
    """
    if not isinstance(problem, Problem) or isinstance(problem, Cooperation):
        raise ValueError(
            f"constrained is not supported for a {type(problem).__name__}; it is for a Problem."
        )
    own = read_problem(problem)
    if own._noisy:
        raise ValueError(
            "noise and cov0 are not supported by constrained: no control keeps a noisy state "
            "within bounds. Leave them out."
        )
    extended = lambda x: jnp.append(x, 1) if own._affine else x
    faded = lambda t: 1 if own.discount is None else jnp.exp(-own.discount * (t - own.t0))
    form = lambda matrix, a, b: jnp.sum(a * matvec(matrix[0], b))

    def dynamics(t: Scalar, x: Vector, u: Vector) -> Array:
        terms = own._terms(t)
        return (matvec(terms.A, extended(x)) + matvec(terms.B[0], u))[: own.n]

    def cost(t: Scalar, x: Vector, u: Vector) -> Array:
        terms, x = own._terms(t), extended(x)
        cross = 0 if terms.N is None else 2 * form(terms.N, x, u)
        return faded(t) * (form(terms.Q, x, x) + cross + form(terms.R, u, u))

    final_cost = lambda T, x: faded(T) * form(own._terminal(T, None), extended(x), extended(x))
    return NonlinearProblem(
        dynamics,
        cost,
        controls=own.control_sizes[0],
        final_cost=AtEnd(final_cost),  # type: ignore[arg-type]
        **{name: getattr(own, name) for name in ("T", "x0", "t0", "breakpoints", "xT", "CT")},
        u_min=u_min,
        u_max=u_max,
        x_min=x_min,
        x_max=x_max,
        path_constraint=path_constraint,
    )
