"""A nonlinear model's functions, recorded and checked."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.problems.arrays import as_real, concrete, note_precision
from lqjax.problems.base import Model
from lqjax.problems.checks import player_label
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.reader import trace_function
from lqjax.shapes import Scalar, Vector
from lqjax.tracing.trees import present


class Plant(Model):
    """x′ = dynamics(t, x, u), where u joins all players' controls and each has a cost."""

    T: Scalar
    x0: Vector
    dynamics: TimeFunction
    costs: tuple[TimeFunction, ...]
    final_costs: tuple[TimeFunction, ...]
    #: The lower and upper bounds on u at t, or None.
    bounds: TimeFunction | None
    equilibrium: str = eqx.field(static=True)

    @property
    def _feedback(self) -> bool:
        return self.equilibrium == "feedback" and self.players > 1

    @property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(self.players), self.control_sizes)

    @property
    def _functions(self) -> list[TimeFunction]:
        return [self.dynamics, *self.costs, *([] if self.bounds is None else [self.bounds])]

    def _breaks(self) -> Array:
        knots = (k.astype(self._dtype) for function in self._functions for k in function.knots)
        return jnp.concatenate([self.breakpoints, *knots])

    def _running(self, t: Scalar, x: Vector, u: Array) -> Array:
        return jnp.stack([cost(t, x, u) for cost in self.costs])

    def _final(self, x: Vector) -> Array:
        return jnp.stack([cost(0, x) for cost in self.final_costs])

    def _admissible(self, t: Scalar, u: Array) -> Array:
        """u, moved into its bounds. On a bound its derivative is that of the free side."""
        if self.bounds is None:
            return u
        low, high = self.bounds(t)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))


def read_function(
    function: Any, name: str, signature: str, sizes: Sequence[int], shape: tuple, dtype: np.dtype
) -> TimeFunction:
    """Record `function(t, *vectors of these sizes)`, which must return `shape`."""
    if not callable(function):
        raise ValueError(f"{name} must be a function of {signature}; got {function!r}.")

    def checked(*args: Array) -> Array:
        value = function(*args)
        note_precision(value)
        value = jnp.asarray(as_real(value, name), dtype)
        if value.size != math.prod(shape):
            wanted = f"shape {shape}, one rate for each state" if shape else "one number"
            raise ValueError(f"{name} must return {wanted}; got shape {value.shape}.")
        return value.reshape(shape)

    try:
        recorded = record(checked, dtype, arguments=sizes)
    except (AttributeError, IndexError, TypeError, ValueError, jax.errors.JAXIndexError) as error:
        if str(error).startswith(f"{name} must"):
            raise
        raise ValueError(
            f"{name} must be a function of {signature} that JAX can trace, for vectors of the "
            f"sizes {tuple(sizes)}. Write jax.numpy for numpy or math, and jnp.where for `if`. "
            f"Calling it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
    _require_in_range(checked, name, sizes, dtype)
    return recorded


def _require_in_range(function: Callable, name: str, sizes: Sequence[int], dtype: np.dtype) -> None:
    """JAX clamps an index that is out of range, so u[1] of a single control would pass unseen."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(
                lambda t: function(t, *(np.ones(k, dtype) for k in sizes)), dtype.type(0)
            )
    except IndexError as error:
        if "out of bounds" in str(error):
            raise ValueError(
                f"{name} must index vectors of the sizes {tuple(sizes)}, which x0 and controls "
                f"give; its {error}."
            ) from error
    except (AttributeError, TypeError):
        pass  # It uses what only JAX's arrays have.


def _read_bound(value: Any, name: str, size: int, default: float, dtype: np.dtype) -> Callable:
    function = trace_function(value, name, dtype) if callable(value) else None
    array = None if function else as_real(default if value is None else value, name)
    shape = function.program.shapes[0] if function else present(array).shape
    if math.prod(shape) not in (1, size):
        raise ValueError(f"{name} must be one number or have shape ({size},); got shape {shape}.")
    if (values := concrete(array)) is not None and np.isnan(values).any():
        raise ValueError(f"{name} must not be NaN.")
    at = function or (lambda t: array)
    return lambda t: jnp.broadcast_to(jnp.asarray(at(t), dtype).ravel(), (size,))


def read_bounds(
    u_min: Any, u_max: Any, sizes: Sequence[int], game: bool, dtype: np.dtype
) -> TimeFunction | None:
    """Each is a number, an array or function for all controls, or in a game a list by player."""
    if u_min is None and u_max is None:
        return None

    def side(value: Any, name: str, default: float) -> Callable:
        if not (game and isinstance(value, list | tuple) and len(value) == len(sizes)):
            return _read_bound(value, name, sum(sizes), default, dtype)
        each = enumerate(zip(value, sizes, strict=True))
        parts = [_read_bound(v, player_label(name, i), k, default, dtype) for i, (v, k) in each]
        return lambda t: jnp.concatenate([part(t) for part in parts])

    low, high = side(u_min, "u_min", -np.inf), side(u_max, "u_max", np.inf)
    bounds = record(lambda t: (low(t), high(t)), dtype)
    if bounds.program.constant:
        lows, highs = map(concrete, bounds(0))
        if lows is not None and highs is not None and np.any(lows > highs):
            raise ValueError(f"u_min must not exceed u_max; got {lows} and {highs}.")
    return bounds
