"""`solve`: read the arguments, run the model's solver, and report."""

import warnings
from typing import Any

from jax.typing import ArrayLike

from lqjax.methods.base import Backward, Method
from lqjax.problems.base import Model
from lqjax.solving import discrete, options
from lqjax.solving.interface import Solver, WithOwnSolver
from lqjax.solving.linear_quadratic import Request
from lqjax.solving.solution import Solution
from lqjax.tracing.trees import is_traced

#: A fixed-step solve warns if its estimated error is above this.
POOR = 1e-3


def solve(
    problem: Model,
    method: Method | Backward | None = None,
    *,
    steps: int | None = None,
    rtol: ArrayLike | None = None,
    ts: Any = None,
    guess: Any = None,
    throw: bool = True,
    max_iterations: int | None = None,
    verbose: bool = False,
) -> Solution:
    """Solve a control problem or a game over its horizon.

    Args:
        problem: A `Problem`, `Game`, `ZeroSumGame`, `PopulationGame` or `NetworkGame` with `T` and
            `x0`; or a `NonlinearProblem` or `NonlinearGame`, which needs no `method`.
        method: By default, the fastest route that meets `rtol`. A backward pass on its own
            stands for `Transition` with that pass. Discrete time needs none.
        steps: Take this many equal steps, cut at any breakpoints, with no error control. For a
            nonlinear model it is the least size of a mesh that is still refined. With `dt` it is
            needed only where T, t0 or dt is traced, and must be (T − t0) / dt.
        rtol: The error allowed in x, u and P, relative to their largest entries, and in each
            cost. The default is 1e-8 in float64 and 1e-4 in float32. With `steps`, a larger
            estimate is a failure. For a nonlinear model see `Solution.error`; the default is
            1e-6, or 1e-4 with any inequality or in float32.
        ts: Sorted output times. The default is the grid of fixed `steps`, else 101 equal times.
            With `dt` they must be among the steps' times, which are the default.
        guess: For a nonlinear model, where to start: an earlier `Solution`, a constant u, or a
            function of t that gives u or the pair (x, u).
        throw: Whether a failure raises. If not, and always under a JAX transformation, it sets
            `status`, and the results and their gradients are NaN.
        max_iterations: For a nonlinear model, give up after so many iterations in all. The result
            has then failed, but can still serve as a `guess`.
        verbose: For a nonlinear model, print a line for each iteration.

    Raises:
        ValueError: An argument is invalid.
        SolveError: The problem has no solution, or the accuracy was not reached.
    """
    problem = options.read_model(problem)
    iterative = dict(guess=guess, max_iterations=max_iterations, verbose=verbose)
    request = read_request(problem, method=method, steps=steps, rtol=rtol, ts=ts, **iterative)
    solution = request.solve(problem)
    if not is_traced((problem, request, solution.status)):
        if throw:
            solution.raise_for_status()
        if steps and rtol is None and isinstance(request, Request):
            warn_if_poor(float(solution.error), steps)
    return solution


def read_request(problem: Any, **solve_options: Any) -> Solver:
    if isinstance(problem, WithOwnSolver):
        return problem._request(**solve_options)
    return (discrete.Request if problem._discrete else Request).read(problem, **solve_options)


def warn_if_poor(error: float, steps: int) -> None:
    if error > POOR:
        warnings.warn(
            f"With {steps} steps the estimated error is {error:.1e}. Use more steps, or leave "
            "`steps` out for error control; with restart_every other than 1, restart more often.",
            stacklevel=3,
        )
