"""`tune`: gradient-based search over whatever a problem is made from."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from lqjax.problems.base import LinearQuadratic
from lqjax.shapes import Flag, Scalar, Tree
from lqjax.solving import options
from lqjax.solving.solution import Solution
from lqjax.solving.solver import Request, solve
from lqjax.tracing import compilation

_MAX_HALVINGS = 40
_PATIENCE = 3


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


def _trainable(leaf: Any) -> Any:
    """Numbers become arrays of floats, so that a start typed as 1 is tuned as 1.0 is."""
    if type(leaf) in (int, float) or (
        eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger)
    ):
        return jnp.asarray(leaf, float)
    return jnp.asarray(leaf, jnp.result_type(leaf)) if eqx.is_inexact_array(leaf) else leaf


class _Search:
    """The compiled loss and optimiser step. Rare passes are compiled in when first needed."""

    def __init__(
        self, objective: Callable[[Tree, bool], tuple[Scalar, Flag]], optimizer: Any
    ) -> None:
        self.careful = False
        self.optimizer = optax.with_extra_args_support(optimizer)
        self._objective = objective
        self._evaluate = compilation.jit(1)(jax.value_and_grad(objective, has_aux=True))
        self._update = compilation.jit(5)(self._propose)

    def at(self, params: Tree) -> _Point | None:
        """None where there is no solution."""
        (loss, deferred), gradient = self._evaluate(params, self.careful)
        if deferred:
            self.careful = True
            return self.at(params)
        point = _Point(params, float(loss), gradient, _largest(gradient), _largest(params))
        return point if math.isfinite(point.loss + point.slope + point.size) else None

    def _propose(
        self, params: Tree, state: Tree, loss: Array, gradient: Tree, scale: Array, careful: bool
    ) -> Tree:
        def value(params: Tree) -> Scalar:
            loss, deferred = self._objective(params, careful)
            # A line search stops at a point that looks this good, and `at` then sees to it.
            return jnp.where(deferred, jnp.finfo(loss.dtype).min, loss / scale)

        gradient = jax.tree.map(lambda g: (g / scale).astype(g.dtype), gradient)
        return self.optimizer.update(
            gradient, state, params, value=loss / scale, grad=gradient, value_fn=value
        )

    def step(self, point: _Point, state: Tree, scale: float) -> tuple[_Point | None, Tree]:
        """The optimiser's next point, or the nearest on the way there that has a solution."""
        careful = self.careful
        update, after = self._update(
            point.params, state, point.loss, point.gradient, scale, careful
        )
        for halvings in range(_MAX_HALVINGS):
            shortened = jax.tree.map(lambda a, halvings=halvings: a / 2**halvings, update)
            found = self.at(optax.apply_updates(point.params, shortened))
            if self.careful != careful:
                return self.step(point, state, scale)
            if found is not None:
                return found, after
        return None, after


def tune(
    make_problem: Callable[[Any], LinearQuadratic],
    params: Any,
    loss: Callable[[Solution], Any],
    *,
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
        optimizer: Any optax optimiser. The default, L-BFGS, needs no learning rate.
        iterations: The most optimiser steps.
        progress: Show a progress bar.
        **solve_options: `method`, `steps`, `rtol` and `ts`, as for `solve`.

    Raises:
        SolveError: The starting point has no solution.
    """
    iterations = options.read_count(iterations, "iterations")
    solve_options.pop("throw", None)
    start, static = eqx.partition(jax.tree.map(_trainable, params), eqx.is_inexact_array)
    if not jax.tree.leaves(start):
        raise ValueError(f"params must hold at least one number to tune; got {params!r}.")
    build = lambda params: options.read_problem(make_problem(eqx.combine(params, static)))
    search = _Search(
        functools.partial(_objective, build, loss, solve_options), optimizer or optax.lbfgs()
    )
    first = search.at(start)
    if first is None:
        value = loss(solve(build(start), **solve_options))
        raise ValueError(
            f"loss and its gradient must be finite at the start; got a loss of {value}."
        )

    # The default's first step and line search then do not depend on the units of the loss.
    scale = (first.slope or 1.0) if optimizer is None else 1.0
    points, converged = [first._replace(gradient=None)], False
    history = [first.loss]
    with (
        contextlib.suppress(KeyboardInterrupt),
        tqdm(total=iterations, disable=not progress, desc="tune") as bar,
    ):

        def visit(point: _Point) -> None:
            history.append(point.loss)
            points[0] = min(points[0], point, key=lambda p: p.loss)
            bar.set_postfix(loss=f"{points[0].loss:.6g}", refresh=False)
            bar.update()

        converged = _descend(search, first, scale, iterations, visit)
    return TuneResult(
        eqx.combine(points[0].params, static), points[0].loss, np.array(history), converged
    )


def _objective(
    build: Callable, loss: Callable, solve_options: dict[str, Any], params: Tree, careful: bool
) -> Tree:
    problem = build(params)
    solution, deferred = Request.read(problem, **solve_options).attempt(problem, careful)
    value = jnp.asarray(loss(solution))
    if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(
            f"loss must return one real number; got {value.dtype} of shape {value.shape}."
        )
    value = value.reshape(())
    return jnp.where(solution.ok & ~jnp.isnan(value), value, jnp.inf), deferred


def _descend(
    search: _Search, first: _Point, scale: float, iterations: int, visit: Callable
) -> bool:
    """Iterate until the parameters rest, and say whether that is at a stationary point."""
    eps = max(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(first.params))
    strong = lambda a: jnp.asarray(a, jnp.result_type(a))
    point, state, resting = first, jax.tree.map(strong, search.optimizer.init(first.params)), 0
    for _ in range(iterations):
        if point.slope == 0:
            return True
        found, state = search.step(point, state, scale)
        if found is not None:
            visit(found)
            moved = _largest(jax.tree.map(np.subtract, found.params, point.params))
            resting = resting + 1 if moved <= math.sqrt(eps) * found.size + eps * first.size else 0
            point, state = found, jax.tree.map(strong, state)
        if found is None or resting == _PATIENCE:
            return point.slope <= eps**0.25 * max(first.slope, abs(point.loss) / (1 + point.size))
    return False
