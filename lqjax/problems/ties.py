"""Jumps at the same time, which may move apart.

One break can move in only one way. So while a derivative is taken, the numbers that set such jumps
are shifted by some roundings each, and every jump gets a break of its own.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.problems.base import Model
from lqjax.problems.breaks import VARIABLE_STEPS, find_breaks
from lqjax.problems.functions import TimeFunction
from lqjax.problems.sampled import Sampled
from lqjax.problems.watch import Watch
from lqjax.shapes import Count, Flag, Scalar, Tree
from lqjax.tracing.flow import fori_loop, if_any
from lqjax.tracing.rules import is_perturbed
from lqjax.tracing.signals import Kind
from lqjax.tracing.trees import is_float, present

M = TypeVar("M", bound=Model)
Function = TimeFunction | Sampled

# The shifts are from one to so many spacings, and none is above this share of its number.
_SHIFTS, _MOST = 31, 1e-10
_LISTED = VARIABLE_STEPS._replace(persistent=False)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _functions(tree: Tree) -> list[Function]:
    return list(filter(_is_function, jax.tree.leaves(tree, _is_function)))


def _thresholds(function: Function) -> list[Array]:
    """The numbers that set when a function jumps."""
    if isinstance(function, Sampled):
        return [function.ts] * (function.kind == "hold")
    watch = Watch.of([function], VARIABLE_STEPS)
    return list(filter(is_float, jax.tree.leaves(watch.captured))) if watch.may_jump else []


def _jump_count(function: Function) -> int:
    if isinstance(function, Sampled):
        return int(function.kind == "hold")
    watch = Watch.of([function], VARIABLE_STEPS)
    return len(function.knots) + (int(np.sum(watch.kinds >= Kind.JUMP)) if watch.parts else 0)


def _shifted(function: Function, ranks: list[np.ndarray], spacing: Scalar, on: Flag) -> Function:
    def shift(a: Array, rank: np.ndarray) -> Array:
        size = lax.stop_gradient(jnp.abs(a))
        step = jnp.where(size > 0, jnp.minimum(spacing, _MOST * size), spacing).astype(a.dtype)
        return a + jnp.where(on & is_perturbed(a), step * (1 + rank % _SHIFTS).astype(a.dtype), 0)

    pairs = zip(_thresholds(function), ranks, strict=True)
    new = {id(a): shift(a, rank) for a, rank in pairs}
    return jax.tree.map(lambda a: new.get(id(a), a), function)


def untied(
    model: M,
    is_sound: Callable[[M, Scalar], Flag],
    roundings: int,
    apart: Callable[[M], Tree] = lambda model: model,
    whole: Callable[[M], Tree] = lambda model: (),
) -> M:
    """`model`, whose tied jumps are so many `roundings` apart if a derivative moves them.

    Args:
        is_sound: Whether it is valid at a time. Between two halves of one switch, as in
            (t < s) * a + (t >= s) * b, it may not be, and then all ties stay.
        apart: Its functions in which every jump may go its own way.
        whole: Those whose jumps stay together.
    """
    own = _functions(model)
    numbers = [a for f in _functions((apart(model), whole(model))) for a in _thresholds(f)]
    if model._dtype != np.float64 or not numbers or sum(map(_jump_count, own)) < 2:
        return model
    t0, T = (lax.stop_gradient(jnp.asarray(t, model._dtype)) for t in (model.t0, present(model.T)))
    spacing = roundings * jnp.finfo(T.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(T))

    def staggered(on: Flag) -> M:
        counter = itertools.count()
        each = lambda a: np.fromiter(counter, int, a.size).reshape(a.shape)
        ranks = {id(f): list(map(each, _thresholds(f))) for f in _functions(apart(model))}
        for f, rank in zip(_functions(whole(model)), counter, strict=False):
            ranks[id(f)] = [np.array(rank)] * len(_thresholds(f))
        shifted = lambda f: _shifted(f, ranks[id(f)], spacing, on) if id(f) in ranks else f
        return jax.tree.map(shifted, model, is_leaf=_is_function)

    trial = lax.stop_gradient(staggered(jnp.asarray(True)))
    moves = jnp.stack(list(map(is_perturbed, numbers))).any()
    helps = lambda: _has_sound_gaps(trial, is_sound, (t0, T), 2 * _SHIFTS * spacing)
    return staggered(if_any(moves, helps, jnp.asarray(False)))


def _has_sound_gaps(
    model: M, is_sound: Callable[[M, Scalar], Flag], horizon: tuple[Scalar, Scalar], width: Scalar
) -> Flag:
    """Whether some breaks are within `width` of each other, and it is valid between all such."""
    functions = _functions(model)
    recorded = [f for f in functions if isinstance(f, TimeFunction)]
    knots = [k for f in functions for k in ([f.ts] if isinstance(f, Sampled) else f.knots)]
    breaks = find_breaks(recorded, model.breakpoints, knots, horizon, _LISTED).times
    early, late = breaks[:-1], breaks[1:]
    gaps = (early < late) & (late - early < width) & (horizon[0] < early) & (late < horizon[1])
    middles = jnp.sort(jnp.where(gaps, (early + late) / 2, jnp.inf))

    def check(k: Count, sound: Flag) -> Flag:
        return sound & is_sound(model, middles[k])

    return fori_loop(jnp.sum(gaps, dtype=jnp.int32), check, gaps.any())
