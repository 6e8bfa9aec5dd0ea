"""Reads a nonlinear model's functions and bounds, or says what is wrong with them."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.problems.arrays import AnyArray, as_real, concrete, note_precision
from lqjax.problems.checks import player_label
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.reader import trace_function
from lqjax.tracing.jaxprs import NoDerivative

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_FAULTS = (AttributeError, IndexError, TypeError, ValueError)


class AtEnd(NamedTuple):
    """A function of the final time and state, where users give one of the state alone."""

    function: Callable


def read_running(
    function: Any, name: str, sizes: Sequence[int], shape: Any, dtype: Any
) -> TimeFunction:
    """Record `function(t, x, u)`. It must return `shape`; if that is None, any vector."""
    _require_arguments(function, name, "(t, x, u)", 3)
    return _recorded(function, name, "(t, x, u)", sizes, shape, dtype)


def read_final(function: Any, name: str, n: int, shape: Any, dtype: Any) -> TimeFunction:
    """Record `function(x)`, as a function of T and x."""
    if isinstance(function, AtEnd):
        return _recorded(function.function, name, "x", (n,), shape, dtype)
    _require_arguments(function, name, "x", 1)
    return _recorded(lambda _, x: function(x), name, "x", (n,), shape, dtype)


def read_boundary(function: Any, name: str, n: int, dtype: Any) -> TimeFunction:
    """Record `function(start, end)`, as a function of T and those two."""
    _require_arguments(function, name, "(start, end)", 2)
    return _recorded(lambda _, *ends: function(*ends), name, "(start, end)", (n, n), None, dtype)


def _require_arguments(function: Any, name: str, signature: str, count: int) -> None:
    if not callable(function):
        raise ValueError(f"{name} must be a function of {signature}; got {function!r}.")
    try:
        taken = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        taken.bind(*range(count))
    except TypeError:
        raise ValueError(
            f"{name} must be a function of {signature}; got one that takes the arguments {taken}."
        ) from None


def _recorded(
    function: Callable, name: str, signature: str, sizes: Sequence[int], shape: Any, dtype: Any
) -> TimeFunction:
    def checked(*args: Array) -> Array:
        value = function(*args)
        note_precision(value)
        value = jnp.asarray(as_real(value, name), dtype)
        if shape is None and value.ndim < 2:
            return value.ravel()
        if shape is None or value.size != math.prod(shape):
            wanted = f"shape {shape}, with an entry for each state" if shape else "one number"
            wanted = "a number or a vector" if shape is None else wanted
            raise ValueError(f"{name} must return {wanted}; got shape {value.shape}.")
        return value.reshape(shape)

    try:
        recorded = record(checked, dtype, arguments=sizes, name=name)
    except NoDerivative:
        raise
    except _FAULTS as error:
        raised = f"Calling it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, _UNTRACEABLE):
            raise ValueError(
                f"{name} must be a function of {signature} that JAX can trace. Write jax.numpy "
                f"for numpy or math, and jnp.where for `if`. {raised}"
            ) from error
        names = signature.strip("()").split(", ")[-len(sizes) :]
        if vectors := [names[i] for i in _taken_for_numbers(checked, sizes, dtype)]:
            raise ValueError(
                f"{name} must treat {' and '.join(vectors)} as a vector, even of one entry: write "
                f"{', '.join(f'{v}[0] for {v}' for v in vectors)}. {raised}"
            ) from error
        if str(error).startswith(f"{name} must"):
            raise
        shapes = " and ".join(f"{v} of shape ({k},)" for v, k in zip(names, sizes, strict=True))
        raise ValueError(
            f"{name} must be a function of {signature}, with {shapes}; an entry is written "
            f"{names[-1]}[0]. {raised}"
        ) from error
    _require_in_range(checked, name, sizes, dtype)
    return recorded


def _taken_for_numbers(function: Callable, sizes: Sequence[int], dtype: Any) -> list[int]:
    """Those of its vectors that have one entry, and for which `function` wants a plain number."""
    for places in ([1], [0], [0, 1]):
        if all((place, 1) in enumerate(sizes) for place in places):
            shapes = [(), *(() if i in places else (size,) for i, size in enumerate(sizes))]
            try:
                jax.eval_shape(function, *(jax.ShapeDtypeStruct(s, dtype) for s in shapes))
            except _FAULTS:
                continue
            return places
    return []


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


def _require_size(shape: tuple[int, ...], name: str, size: int) -> None:
    if math.prod(shape) not in (1, size):
        raise ValueError(f"{name} must be one number or have shape ({size},); got shape {shape}.")


def read_limit(value: Any, name: str, size: int, default: float) -> AnyArray:
    """A bound that is given as numbers."""
    array = as_real(default if value is None else value, name)
    _require_size(array.shape, name, size)
    if (values := concrete(array)) is not None and np.isnan(values).any():
        raise ValueError(f"{name} must not be NaN.")
    if values is not None and (values == -default).any():
        raise ValueError(f"{name} must not be {-default}, which nothing can meet.")
    return array.ravel().repeat(size // array.size)


def _read_bound(value: Any, name: str, size: int, default: float, dtype: np.dtype) -> Callable:
    if not callable(value):
        array = read_limit(value, name, size, default)
        return lambda t: jnp.asarray(array, dtype)
    function = trace_function(value, name, dtype)
    _require_size(function.program.shapes[0], name, size)
    return lambda t: jnp.broadcast_to(jnp.asarray(function(t), dtype).ravel(), (size,))


def read_bounds(
    lower: Any, upper: Any, of: str, sizes: Sequence[int], game: bool, dtype: np.dtype
) -> TimeFunction | None:
    """Those `of` u or x. Each is a number, array or function, or in a game a list by player."""
    if lower is None and upper is None:
        return None

    def side(value: Any, name: str, default: float) -> Callable:
        if not (game and isinstance(value, list | tuple) and len(value) == len(sizes)):
            return _read_bound(value, name, sum(sizes), default, dtype)
        each = enumerate(zip(value, sizes, strict=True))
        parts = [_read_bound(v, player_label(name, i), k, default, dtype) for i, (v, k) in each]
        return lambda t: jnp.concatenate([part(t) for part in parts])

    low, high = side(lower, f"{of}_min", -np.inf), side(upper, f"{of}_max", np.inf)
    bounds = record(lambda t: (low(t), high(t)), dtype)
    if bounds.program.constant:
        lows, highs = map(concrete, bounds(0))
        if lows is not None and highs is not None and np.any(lows > highs):
            raise ValueError(f"{of}_min must not exceed {of}_max; got {lows} and {highs}.")
    return bounds
