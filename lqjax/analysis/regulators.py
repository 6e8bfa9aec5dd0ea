"""`lqr` and `dlqr`: `steady_state` by the names and arguments of python-control and MATLAB."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lqjax.analysis.steady import steady_state
from lqjax.linalg.eigen import eigenvalues
from lqjax.linalg.products import matmul
from lqjax.problems.control import Problem, plant_of
from lqjax.problems.reader import Reader
from lqjax.tracing import compilation
from lqjax.tracing.trees import lenient


def lqr(
    A: Any,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    integral_action: Any = None,
) -> tuple[Array, Array, Array]:
    """`K, S, E = lqr(A, B, Q, R, N)` or `lqr(sys, Q, R, N)`, as in python-control and MATLAB.

    K is the gain in u = −Kx, S solves the algebraic Riccati equation, and E holds the eigenvalues
    of A − BK. All are differentiable, E where it does not repeat. It fails as
    `steady_state` does. A discrete `sys` gets the result of `dlqr`.

    With `integral_action=C`, the integrals of Cx follow x as further states, which Q, N, K and S
    cover.
    """
    return _regulator("lqr", A, [B, Q, R, N], integral_action)


def dlqr(
    A: Any,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    integral_action: Any = None,
) -> tuple[Array, Array, Array]:
    """`K, S, E = dlqr(A, B, Q, R, N)` or `dlqr(sys, Q, R, N)`: `lqr` for x⁺ = Ax + Bu.

    A may be singular, and R need only make R + BᵀSB positive definite. With `integral_action=C`,
    the further states are the sums of Cx over the steps so far.
    """
    return _regulator("dlqr", A, [B, Q, R, N], integral_action)


def _regulator(name: str, A: Any, others: list[Any], C: Any) -> tuple[Array, Array, Array]:
    dt = 1 if name == "dlqr" else None
    if hasattr(A, "B") or (callable(A) and hasattr(A, "dt")):
        weights = [weight for weight in others if weight is not None]
        if len(weights) not in (2, 3):
            raise ValueError(
                f"{name}(sys, Q, R, N=None) takes two or three weights; got {len(weights)}."
            )
        A, B, own = plant_of(A)
        if dt and not own:
            raise ValueError(
                "sys must be a discrete-time system; got a continuous one. For its digital "
                "controller, call steady_state(discretize(Problem.from_system(sys, Q, R), dt))."
            )
        others, dt = [B, *weights, None], 1 if own else None
    B, Q, R, N = others[:4]
    if C is not None:
        A, B = _with_integrals(Reader(dict(A=A, B=B, Q=Q, R=R, C=C, dt=dt)), A, B, C)
    problem = Problem(A, B, Q, R, N=N, dt=dt)
    steady = steady_state(problem)
    return steady.K, steady.P, _poles(problem, steady.K)


@lenient
def _with_integrals(read: Reader, A: Any, B: Any, C: Any) -> tuple[Array, Array]:
    A, n = read.dynamics(A)
    A, B = read.fixed(A, "A", (n, n)), read.fixed(B, "B", (n, None))
    C = read.fixed(C, "integral_action", (None, n))
    kept = read.discrete * jnp.eye(n + len(C), len(C), -n, A.dtype)
    return jnp.hstack([jnp.vstack([A, C]), kept]), jnp.pad(B, ((0, len(C)), (0, 0)))


@compilation.jit()
def _poles(problem: Problem, K: Array) -> Array:
    terms = problem._terms(problem.t0)
    return eigenvalues(terms.A - matmul(terms.B[0], K))
