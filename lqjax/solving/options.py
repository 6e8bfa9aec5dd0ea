"""Checks on the arguments of `solve`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lqjax.methods.base import Backward, Method, Transition
from lqjax.problems.arrays import AnyArray, as_real, concrete
from lqjax.problems.base import LinearQuadratic, Model
from lqjax.problems.clock import count_steps, require_on_steps
from lqjax.problems.functions import TimeFunction
from lqjax.problems.games import players_of
from lqjax.problems.limits import BY_STRUCTURE, COPIES, MAX_FIXED_STEPS, require_memory
from lqjax.problems.reader import trace_function
from lqjax.problems.sampled import Sampled
from lqjax.tracing.trees import is_traced


def read_problem(problem: Any, needs: tuple[str, ...] = ("T", "x0")) -> LinearQuadratic:
    if not isinstance(problem, LinearQuadratic):
        dense = " Pass its as_game()." if hasattr(problem, "as_game") else ""
        raise ValueError(
            f"problem must be a Problem, Game or ZeroSumGame; got {type(problem).__name__}.{dense}"
        )
    return read_model(problem, needs)


def read_model(problem: Any, needs: tuple[str, ...] = ("T", "x0")) -> Any:
    if not isinstance(problem, Model):
        raise ValueError(
            "problem must be a Problem, Game, ZeroSumGame, PopulationGame, NetworkGame, "
            f"NonlinearProblem or NonlinearGame; got {type(problem).__name__}."
        )
    for name in needs:
        if getattr(problem, name) is None:
            raise ValueError(
                f"{name} must be given to solve a problem over a finite horizon; got None. For "
                "the infinite horizon, use steady_state."
            )
    if np.ndim(problem.t0):
        raise ValueError(
            f"problem must be a single problem; got a batch of shape {np.shape(problem.t0)}. "
            "Use jax.vmap(lqjax.solve), or sweep."
        )
    _require_shapes(problem)
    problem = _recounted(problem)
    # A module stays in its problem as it is, so that a gradient keeps its structure; and a function
    # may have been put in with `equinox.tree_at`. Both are recorded here.
    if not any(map(_is_unrecorded, jax.tree.leaves(problem, is_leaf=callable))):
        return problem
    recorded = lambda leaf: trace_function(leaf, "A coefficient", problem._dtype)
    return jax.tree.map(
        lambda a: recorded(a) if _is_unrecorded(a) else a, problem, is_leaf=callable
    )


def _recounted(problem: Model) -> Model:
    """`equinox.tree_at` may have changed the horizon or the step."""
    steps = count_steps(problem.t0, problem.T, problem.dt)
    return problem if steps in (None, problem._steps) else problem._with(_steps=steps)


def _is_unrecorded(leaf: Any) -> bool:
    return callable(leaf) and type(leaf) not in (TimeFunction, Sampled)


def _require_shapes(problem: Model) -> None:
    """`equinox.tree_at` bypasses the constructor. Coefficients are checked as they are read."""
    for name, wanted in (("x0", problem._start_shape), ("T", ())):
        if (value := getattr(problem, name)) is not None and np.shape(value) != wanted:
            raise ValueError(f"{name} must have shape {wanted}; got shape {np.shape(value)}.")


def refuse_target(problem: LinearQuadratic, caller: str, instead: str) -> None:
    if players_of(problem).xT is not None:
        raise ValueError(f"xT is not supported by {caller}. {instead}")
    if problem._waypoints is not None:
        raise ValueError(f"waypoints are not supported by {caller}.")


def refuse_iterative(guess: Any = None, max_iterations: Any = None, verbose: bool = False) -> None:
    if guess is not None:
        raise ValueError("guess is for nonlinear models; a linear-quadratic problem needs none.")
    if max_iterations is not None or verbose:
        raise ValueError(
            f"{'verbose' if verbose else 'max_iterations'} is for nonlinear models; a "
            "linear-quadratic problem is solved without iterations."
        )


def refuse_continuous_method(method: Any) -> None:
    if method is not None:
        raise ValueError(
            f"method must be left out with dt; got {type(method).__name__}. The methods integrate "
            "in continuous time, and a discrete problem is solved exactly, step by step."
        )


def read_method(method: Any) -> Method:
    if method is None or isinstance(method, Backward):
        return Transition(method)
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be an instance such as lqjax.SP6() or lqjax.Transition(); got {method!r}."
        )
    return method


def read_count(value: Any, name: str) -> int:
    if is_traced(value):
        raise ValueError(f"{name} must be a Python integer, fixed at compile time; got a tracer.")
    array = np.asarray(value)
    if array.shape or not np.issubdtype(array.dtype, np.integer) or array < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(array)


def read_player(i: Any, players: int) -> int:
    if not (isinstance(i, int | np.integer) and -players <= i < players):
        raise ValueError(f"i must be one of the players 0 to {players - 1}; got {i!r}.")
    return int(i) % players


def read_steps(steps: Any) -> int:
    if (
        isinstance(steps, int)
        and steps > MAX_FIXED_STEPS
        or read_count(steps, "steps") > MAX_FIXED_STEPS
    ):
        raise ValueError(
            f"steps must be at most {MAX_FIXED_STEPS:,}; got {int(steps):,}. Leave it out to let "
            "the error control choose them."
        )
    return int(steps)


def read_discrete_steps(problem: Model, steps: Any) -> int:
    """Their number fixes the shape of the results, so it must be named if the times are traced."""
    if steps is None and problem._steps is None:
        raise ValueError(
            "The number of steps, (T − t0) / dt, fixes the shape of the results, and cannot be "
            "read from traced times. Pass it to solve as `steps`, or give T, t0 and dt as plain "
            "numbers."
        )
    if steps is not None and problem._steps not in (None, read_steps(steps)):
        raise ValueError(
            f"steps must be left out with dt, or be (T − t0) / dt = {problem._steps}; got {steps}."
        )
    return problem._steps or read_steps(steps)


def read_rtol(rtol: Any) -> AnyArray:
    value = as_real(rtol, "rtol")
    if value.shape or not (is_traced(value) or 0 < value < math.inf):
        raise ValueError(f"rtol must be one positive, finite number; got {rtol!r}.")
    return value


def require_within(ts: np.ndarray, name: str, t0: Any, T: Any, slack: float) -> None:
    """`slack` is in roundings of the horizon's ends."""
    start, end = concrete(t0), concrete(T)
    if not np.isfinite(ts).all():
        raise ValueError(f"{name} must be finite; got {ts[~np.isfinite(ts)].flat[0]}.")
    if start is None or end is None:
        return
    margin = slack * float(jnp.finfo(jnp.result_type(t0)).eps) * max(abs(start), abs(end))
    outside = (ts < start - margin) | (ts > end + margin)
    if outside.any():
        raise ValueError(
            f"{name} must lie in [t0, T] = [{start:g}, {end:g}]; got {ts[outside].flat[0]:.17g}."
        )


def read_times(ts: Any, problem: Model, slack: float) -> AnyArray:
    times = as_real(ts, "ts")
    if times.ndim > 1 or not times.size:
        raise ValueError(f"ts must be a 1-D array of at least one time; got shape {times.shape}.")
    times = times.reshape(-1)
    if (values := concrete(times)) is not None:
        require_within(values, "ts", problem.t0, problem.T, slack)
        if np.any(values[1:] < values[:-1]):
            at = int(np.argmax(values[1:] < values[:-1]))
            raise ValueError(f"ts must be sorted; got {values[at]:g} before {values[at + 1]:g}.")
        if problem._discrete and problem.T is not None:
            require_on_steps(values, "ts", problem.t0, problem.dt)
    return times


def read_state(x: AnyArray, n: int) -> AnyArray:
    if x.size != n or (x.ndim > 1 and max(x.shape) != n):
        raise ValueError(f"x must have shape ({n},); got shape {x.shape}.")
    return x.reshape(n)


def require_room(problem: Model, times: int, remedy: str) -> None:
    size = COPIES * times * problem._output_size * problem._dtype.itemsize
    dense = len(players_of(problem).control_sizes) > 1 and problem._output_size > problem.n**2
    what = f"A solution with n = {problem.n} at {times:,} times"
    require_memory(size, what, f"{remedy} {BY_STRUCTURE}" if dense else remedy)
