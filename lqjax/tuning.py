"""`tune`: gradient-based search over whatever a problem is made from."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

from lqjax.losses import Loss
from lqjax.problems.base import Model
from lqjax.shapes import Flag, Scalar, Tree
from lqjax.solving import options
from lqjax.sweeping.sweep import read_batch
from lqjax.tracing import compilation
from lqjax.tracing.rare import Retry
from lqjax.tracing.trees import is_key

_MAX_TRIALS = 40
_PATIENCE = 3
# A first trial is at most this many times the last move. Curvature that was learned from rounding
# would send it anywhere.
_MAX_GROWTH = 1e4


class TuneResult(NamedTuple):
    """The best `params` seen and their `loss`; the loss at the start and after each iteration."""

    params: Any
    loss: float
    history: np.ndarray
    converged: bool


class _Point(NamedTuple):
    params: Tree
    loss: float
    gradient: Tree
    #: The largest entries of the gradient and of the parameters.
    slope: float
    size: float


def _largest(tree: Tree) -> float:
    return float(np.max([np.max(np.abs(np.asarray(a)), initial=0) for a in jax.tree.leaves(tree)]))


def _distance(a: Tree, b: Tree) -> float:
    return _largest(jax.tree.map(np.subtract, a, b))


def _eps(tree: Tree) -> float:
    return max(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(tree))


def _reach(size: Any, first_size: float, eps: float) -> Any:
    """The longest move that counts as rest, for parameters of this `size`."""
    return math.sqrt(eps) * size + eps * first_size


def _on_host(tree: Tree) -> Tree:
    """NumPy arrays are strongly typed, so they never cause a second compilation."""
    return jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), tree)


def _trainable(leaf: Any) -> Any:
    """Numbers become arrays of floats, so that a start typed as 1 is tuned as 1.0 is."""
    if type(leaf) in (int, float) or (
        eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
    ):
        return jnp.asarray(leaf, float)
    return jnp.asarray(leaf, jnp.result_type(leaf)) if eqx.is_inexact_array(leaf) else leaf


class _Objective:
    """The compiled loss and gradient. Rare passes are compiled in when first needed."""

    def __init__(self, function: Callable[[Tree, bool], tuple[Scalar, Flag]]) -> None:
        self.function, self.retry = function, Retry()
        self._evaluate = compilation.jit(1)(jax.value_and_grad(function, has_aux=True))

    def at(self, params: Tree) -> _Point | None:
        """None where there is no solution."""

        def attempt(complete: bool) -> tuple[tuple[Scalar, Tree], Flag]:
            (loss, deferred), gradient = jax.device_get(self._evaluate(params, complete))
            return (loss, gradient), deferred

        loss, gradient = self.retry(attempt)
        point = _Point(params, float(loss), gradient, _largest(gradient), _largest(params))
        return point if math.isfinite(point.loss + point.slope + point.size) else None

    def along(self, point: _Point, direction: Tree, length: float) -> _Point | None:
        move = lambda a, b: np.asarray(a + length * b, a.dtype)
        return self.at(jax.tree.map(move, point.params, direction))


class _Search:
    """An optimiser's steps. The default is L-BFGS with its line search on the host, where it
    reuses the compiled objective."""

    def __init__(self, objective: _Objective, optimizer: Any, first: _Point) -> None:
        self.objective, self.searches = objective, optimizer is None
        self.optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(linesearch=None))
        # The default's first step then does not depend on the units of the loss.
        self._scale = (first.slope or 1.0) if optimizer is None else 1.0
        self._size, self._longest = first.size, math.inf
        self._update = compilation.jit(4)(self._propose)
        self._state = _on_host(jax.jit(self.optimizer.init)(first.params))

    def _propose(self, params: Tree, state: Tree, loss: Any, slope: Tree, complete: bool) -> Tree:
        def value(params: Tree) -> Scalar:
            loss, deferred = self.objective.function(params, complete)
            # A line search stops at a point that looks this good, and `at` then sees to it.
            return jnp.where(deferred, jnp.finfo(loss.dtype).min, loss)

        slope = jax.tree.map(lambda g: g / self._scale, slope)
        try:
            return self.optimizer.update(
                slope, state, params, value=loss, grad=slope, value_fn=value
            )
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                "optimizer must update the parameters as they are, from their gradient and optax's "
                f"value, grad and value_fn. Its update raised {type(error).__name__}: {error}"
            ) from error

    def step(self, point: _Point) -> _Point | None:
        """The next point, or None if none can be found."""
        complete = self.objective.retry.complete
        proposed = self._update(point.params, self._state, point.loss, point.gradient, complete)
        update, state = _on_host(proposed)
        found = (self._line_search if self.searches else self._solvable)(point, update)
        if self.objective.retry.complete != complete and not self.searches:
            return self.step(point)
        self._state = state
        if found is not None:
            self._longest = _MAX_GROWTH * _distance(found.params, point.params) or math.inf
        return found

    def _solvable(self, point: _Point, update: Tree) -> _Point | None:
        """The updated point, or the nearest on the way there that has a solution."""
        tried = (self.objective.along(point, update, 0.5**k) for k in range(_MAX_TRIALS))
        return next(filter(None, tried), None)

    def _line_search(self, point: _Point, direction: Tree) -> _Point | None:
        """A point that meets the weak Wolfe conditions, by bisection; else the best one seen."""
        rate = lambda at: sum(jax.tree.leaves(jax.tree.map(np.vdot, at.gradient, direction)))
        if rate(point) >= 0:
            direction = jax.tree.map(lambda g: -g / self._scale, point.gradient)
        start, noise = rate(point), _eps(point.params) ** 0.75 * abs(point.loss)
        short, long, best = 0.0, math.inf, None
        length = min(1.0, self._longest / _largest(direction))
        for _ in range(_MAX_TRIALS):
            found = self.objective.along(point, direction, length)
            # Where the loss is level to rounding, only its slope can show a decrease.
            level = found and found.loss <= point.loss + noise and rate(found) <= -0.8 * start
            if not (found and (level or found.loss < point.loss + 1e-4 * length * start)):
                long = length
            elif rate(found) >= 0.9 * start:
                return found
            else:
                short, best = length, found
            if long < math.inf and self._is_negligible(point, direction, long - short):
                break
            length = (short + long) / 2 if long < math.inf else 4 * length
        return best

    def _is_negligible(self, point: _Point, direction: Tree, length: float) -> bool:
        """Whether a move of this `length` counts as rest, for each parameter at its own size."""
        eps = _eps(point.params)
        within = lambda a, b: np.all(length * abs(b) <= _reach(abs(a), self._size, eps))
        return all(jax.tree.leaves(jax.tree.map(within, point.params, direction)))


def tune(
    make_problem: Callable[..., Model],
    params: Any,
    loss: Callable[..., Any],
    *,
    data: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 200,
    progress: bool = True,
    **solve_options: Any,
) -> TuneResult:
    """Minimise `loss(solve(make_problem(params)))`.

    A trial point with no solution is backed away from. Ctrl-C returns what was reached. The
    search has converged once the parameters have come to rest with the gradient below 1e-4 of
    its size at the start (1e-2 in float32), or of the loss.

    Args:
        make_problem: Builds a problem from the parameters. JAX traces it.
        params: Any pytree. Its numbers are tuned; wrap weights in `PositiveDefinite`.
        loss: A scalar function of the `Solution`.
        data: A pytree of arrays with a common leading axis. The calls are then
            `make_problem(params, entry)` and `loss(solution, entry)` for each entry along it, and
            the mean loss is minimised. Entries that differ only in x0 share a backward pass.
        optimizer: An optax optimiser that needs only the gradient and the loss. The default,
            L-BFGS, needs no learning rate.
        iterations: The most optimiser steps.
        progress: Show a progress bar.
        **solve_options: The options of `solve`, such as `rtol`, `ts` and `guess`.

    Raises:
        SolveError: The starting point has no solution. With `data`, the member is named.
    """
    iterations = options.read_count(iterations, "iterations")
    solve_options.pop("throw", None)
    start, static = eqx.partition(jax.tree.map(_trainable, params), eqx.is_inexact_array)
    if not jax.tree.leaves(start):
        raise ValueError(f"params must hold at least one number to tune; got {params!r}.")
    make = lambda params, *entry: make_problem(eqx.combine(params, static), *entry)
    data = None if data is None else jax.tree.map(jnp.asarray, read_batch(data, "data")[0])
    function = Loss(make, loss, solve_options, data)
    objective = _Objective(function.__call__)
    if (first := objective.at(_on_host(start))) is None:
        function.explain(start)

    best, history, converged = first, [first.loss], False
    with (
        contextlib.suppress(KeyboardInterrupt),
        tqdm(total=iterations, disable=not progress, desc="tune") as bar,
    ):

        def visit(point: _Point) -> None:
            nonlocal best
            history.append(point.loss)
            best = min(best, point, key=lambda point: point.loss)
            bar.set_postfix(loss=f"{best.loss:.6g}", refresh=False)
            bar.update()

        converged = _descend(_Search(objective, optimizer, first), first, iterations, visit)
    tuned = eqx.combine(jax.device_put(best.params), static)
    return TuneResult(tuned, best.loss, np.array(history), converged)


def _descend(search: _Search, first: _Point, iterations: int, visit: Callable) -> bool:
    """Iterate until the parameters rest, and say whether that is at a stationary point."""
    eps, point, resting = _eps(first.params), first, 0
    level = lambda point: abs(point.loss) / (1 + point.size)
    stationary = lambda point: point.slope <= eps**0.25 * max(first.slope, level(point))
    for _ in range(iterations):
        if point.slope == 0:
            return True
        if (found := search.step(point)) is None:
            return stationary(point)
        visit(found)
        moved = _distance(found.params, point.params)
        reach = _reach(found.size, first.size, eps)
        # Without a line search, a small step may only mean a small learning rate. Then the distance
        # to the stationary point, as the secant predicts it, must be small as well.
        near = moved * found.slope < reach * _distance(found.gradient, point.gradient)
        flat = found.slope <= math.sqrt(eps) * level(found)
        if moved <= reach and (search.searches or flat or (near and stationary(found))):
            resting += 1
        elif moved:
            resting = 0
        point = found
        if resting == _PATIENCE:
            return stationary(point)
    return False
