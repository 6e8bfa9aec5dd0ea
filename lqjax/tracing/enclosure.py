"""Interval arithmetic: bounds on a program's results while the time runs through an interval.

They hold if nothing inside the program switches in that interval, so flags, indices and stairs are
taken at one end. A search that watches all signals loses nothing by that.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.tracing import dependence
from lqjax.tracing.dependence import is_inexact, name_of
from lqjax.tracing.jaxprs import evaluate
from lqjax.tracing.signals import run_operation

_RISING = dependence.MOVING | dependence.MONOTONE | dependence.SUMS | dependence.EXTREMES | {"sort"}


class Interval(NamedTuple):
    low: Array
    high: Array


def enclose(program: Any, time: Interval, others: Sequence[Array]) -> list[Interval]:
    """Bounds on the results. They are NaN or infinite where nothing is known."""
    return list(map(_interval, evaluate(program, [time, *others], _operate)))


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _hull(*values: Array) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _unless(unbounded: Array, bounds: Interval) -> Interval:
    low, high = bounds
    return Interval(jnp.where(unbounded, -jnp.inf, low), jnp.where(unbounded, jnp.inf, high))


def _holds_zero(value: Any) -> Array:
    low, high = _interval(value)
    return (low <= 0) & (high >= 0) & (low < high)


def _operate(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    if not any(isinstance(value, Interval) for value in inputs):
        return run_operation(eqn, inputs)
    name, (lows, highs) = name_of(eqn), map(list, zip(*map(_interval, inputs), strict=True))
    at_low = run_operation(eqn, lows)
    if name in ("eq", "ne"):
        # A value that moves equals another only for an instant.
        combine = jnp.logical_and if name == "eq" else jnp.logical_or
        return [combine(at_low[0], run_operation(eqn, highs)[0])]
    if name in dependence.STAIRS or not any(map(is_inexact, eqn.outvars)):
        return at_low
    if name in _RISING:
        ends = zip(eqn.outvars, at_low, run_operation(eqn, highs), strict=True)
        return [_hull(low, high) if is_inexact(out) else low for out, low, high in ends]
    if name in _RULES and jnp.issubdtype(at_low[0].dtype, jnp.floating):
        return [_RULES[name](lambda *values: run_operation(eqn, list(values))[0], eqn, *inputs)]
    unknown = lambda a: Interval(jnp.full_like(a, jnp.nan), jnp.full_like(a, jnp.nan))
    return [
        unknown(a) if is_inexact(out) else a for out, a in zip(eqn.outvars, at_low, strict=True)
    ]


def _corners(f: Callable, _: Any, *inputs: Any) -> Interval:
    """For a function that is monotone in each input."""
    ends = (value if isinstance(value, Interval) else [value] for value in inputs)
    return _hull(*(f(*corner) for corner in itertools.product(*ends)))


def _folded(f: Callable, _: Any, v: Interval) -> Interval:
    return _hull(f(v.low), f(v.high), f(jnp.clip(jnp.zeros_like(v.low), *v)))


def _integer_power(f: Callable, eqn: Any, v: Interval) -> Interval:
    bounds = _folded(f, eqn, v)
    return _unless(_holds_zero(v), bounds) if eqn.params["y"] < 0 else bounds


def _power(f: Callable, eqn: Any, base: Any, exponent: Any) -> Interval:
    if not isinstance(base, Interval):
        return _corners(f, eqn, base, exponent)
    nearest = jnp.clip(jnp.zeros_like(base.low), *base)
    return _hull(*_corners(f, eqn, base, exponent), *_corners(f, eqn, nearest, exponent))


def _product(f: Callable, eqn: Any, a: Any, b: Any) -> Interval:
    return _folded(lambda v: f(v, v), eqn, a) if a is b else _corners(f, eqn, a, b)


def _quotient(f: Callable, eqn: Any, a: Any, b: Any) -> Interval:
    return _unless(_holds_zero(b), _corners(f, eqn, a, b))


def _remainder(f: Callable, eqn: Any, a: Any, b: Any) -> Interval:
    """It may start over a rounding away from where the quotient is a whole number."""
    laps = _corners(lambda a, b: jnp.round((a - f(a, b)) / b), eqn, a, b)
    return _unless(laps.low != laps.high, _corners(f, eqn, a, b))


def _passes(v: Interval, phase: float, period: float) -> Array:
    return jnp.floor((v.high - phase) / period) >= jnp.ceil((v.low - phase) / period)


def _wave(crest: float) -> Callable:
    def bounds(f: Callable, eqn: Any, v: Interval) -> Interval:
        low, high = _corners(f, eqn, v)
        top, bottom = (_passes(v, phase, 2 * np.pi) for phase in (crest, crest + np.pi))
        return Interval(jnp.where(bottom, -1, low), jnp.where(top, 1, high))

    return bounds


def _tangent(f: Callable, eqn: Any, v: Interval) -> Interval:
    return _unless(_passes(v, np.pi / 2, np.pi), _corners(f, eqn, v))


def _bilinear(f: Callable, _: Any, a: Any, b: Any) -> Interval:
    """By midpoints and radii."""
    halves = lambda low, high: (jnp.add(low, high) / 2, jnp.subtract(high, low) / 2)
    (a, a_radius), (b, b_radius) = halves(*_interval(a)), halves(*_interval(b))
    middle, radius = f(a, b), f(jnp.abs(a) + a_radius, b_radius) + f(a_radius, jnp.abs(b))
    return Interval(middle - radius, middle + radius)


_RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(dependence.FOLDS, _folded),
    **dict.fromkeys(dependence.PRODUCTS, _bilinear),
    "sub": _corners,
    "atan2": _corners,
    "mul": _product,
    "div": _quotient,
    "rem": _remainder,
    "integer_pow": _integer_power,
    "pow": _power,
    "sin": _wave(np.pi / 2),
    "cos": _wave(0.0),
    "tan": _tangent,
}
