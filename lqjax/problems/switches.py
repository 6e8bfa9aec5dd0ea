"""The times at which a problem's functions switch, with their implicit derivatives.

One sweep crosses the horizon in cells. Interval arithmetic clears a cell in which no signal can
reach a level, and any other is narrowed. So the work follows the number of switches, and neither a
narrow pulse nor a fast oscillation can fall between two samples.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.problems.watch import Watch
from lqjax.shapes import Count, Flag, Scalar, Times, Tree, Vector
from lqjax.tracing.flow import if_any, while_loop
from lqjax.tracing.rules import arrays, moving, no_tangent
from lqjax.tracing.sharding import varying
from lqjax.tracing.signals import Kind
from lqjax.tracing.trees import lenient, pick, put, select, take

# Bounds can be too wide to clear any cell. One below this share of the horizon is then judged by
# its ends alone, after so many tries.
_NARROW, _PATIENCE = 2.0**-14, 256
# In roundings of the time: a switch is located to the first, and those within the second are one.
_LOCATED, _TOGETHER = 2, 6
# A secant's root is taken to be this near the true one, as a share of its cell.
_AIM = 2.0**-9
# No pass could take steps that are shorter than this share of the horizon throughout.
_LEAST_GAP = 2.0**-19
#: Most problems have no more switches than this.
USUAL = 32
#: How many roundings a function's own switch may be away from the time that stands for it.
MARGIN = 8


class Unlisted(NamedTuple):
    """The switches that found no room."""

    #: The least time between two. It is infinite if there are none, and zero if it is not known.
    gap: Scalar
    jumps: Flag

    @property
    def exist(self) -> Flag:
        return self.gap < jnp.inf


class Switches(NamedTuple):
    #: In order, and padded with T.
    times: Times
    jumps: Array
    #: The numbers nearest to where the signals are at their levels. They have no derivative.
    roots: Times
    unlisted: Unlisted


class _Sweep(NamedTuple):
    """The next cell starts at t, where the signals have these values."""

    t: Scalar
    values: Vector
    width: Scalar
    #: The width of the cell after it, if one is planned. It is negative if the last was clear.
    then: Scalar
    #: Whether it holds a switch that is located.
    located: Flag
    tries: Count
    last_switch: Scalar


class _Found(NamedTuple):
    """A switch lies just after `early`, at a level of one signal."""

    early: Array
    root: Array
    signal: Array
    #: Whether that signal moves more after the switch. It may rest on one side.
    moves_after: Array


class _Horizon(NamedTuple):
    t0: Scalar
    T: Scalar

    @property
    def span(self) -> Scalar:
        return self.T - self.t0

    @property
    def rounding(self) -> Scalar:
        return jnp.finfo(self.T.dtype).eps * jnp.maximum(jnp.abs(self.t0), jnp.abs(self.T))


def _differ(watch: Watch, first: Vector, second: Vector, share: Scalar | float) -> Array:
    """Which signals switch between these values, which they take in a `share` of the horizon."""
    a, b = watch.levels(first), watch.levels(second)
    changed = (a != b) & ~(jnp.isnan(a) & jnp.isnan(b))
    if Kind.RAMP not in watch.kinds:
        return changed
    mark = lambda level: jnp.round(level * watch.densities.astype(a.dtype))
    steep = jnp.abs(a - b) > jnp.minimum(watch.plan.gentle * share, 1)
    return jnp.where(watch.kinds == Kind.RAMP, steep & (mark(a) != mark(b)), changed)


def _may_switch(watch: Watch, early: Scalar, late: Scalar) -> Flag:
    """A ramp that goes less than one width hides nothing between the ends, however short."""
    low, high = watch.bounds(early, late)
    return jnp.any(_differ(watch, low, high, 1.0) | jnp.isnan(low) | jnp.isnan(high))


def _secant(kind: Array, ends: Vector) -> Scalar:
    """The share of a cell after which a signal with these values at its `ends` is at a level."""
    level = jnp.where(kind == Kind.STAIR, jnp.floor(ends.max()), 0)
    crosses = (kind != Kind.RAMP) & (ends[1] != ends[0])
    return jnp.where(crosses, (level - ends[0]) / jnp.where(crosses, ends[1] - ends[0], 1), -1)


def _narrowed(root: Scalar, width: Scalar, aimed: Flag) -> tuple[Scalar, Scalar]:
    """The widths of a narrower cell, and of the one after it.

    If it is `aimed`, the two are to enclose the secant's `root`. Otherwise it is the first half.
    """
    aimed &= (root >= 0) & (root <= 1)
    share = jnp.where(aimed, jnp.maximum(root - _AIM, 2 * _AIM), 0.5)
    return share * width, jnp.where(aimed, 2 * _AIM * width, 0)


def _advance(watch: Watch, horizon: _Horizon, now: _Sweep) -> tuple[_Sweep, _Found, Flag]:
    """Judge one cell. Returns the next, and a switch with whether it counts."""
    rounding, narrow = horizon.rounding, _NARROW * horizon.span
    width = jnp.where(now.located, _TOGETHER * rounding, jnp.maximum(now.width, rounding))
    late = jnp.minimum(now.t + width, horizon.T)
    values, share = watch.values(late), (late - now.t) / horizon.span
    changed = _differ(watch, now.values, values, share)
    wide, shortest = width > narrow, width <= _LOCATED * rounding
    bounded = (wide | (now.tries < _PATIENCE)) & ~shortest
    clear = ~changed.any() & ~(bounded & _may_switch(watch, now.t, late))

    # Of several, the first jump is the cause of the others.
    signal = jnp.argmax(jnp.where(changed, np.minimum(watch.kinds, Kind.JUMP), -1))
    kind, ends = jnp.asarray(watch.kinds)[signal], jnp.stack([now.values[signal], values[signal]])
    root = _secant(kind, ends)
    nearest = now.t + jnp.clip(root, 0, 1) * (late - now.t)
    found = _Found(now.t, nearest, signal, jnp.abs(ends[1]) >= jnp.abs(ends[0]))

    no, tries, aimed = jnp.asarray(False), now.tries + ~wide, changed.any() & (now.then <= 0)
    widths = _narrowed(root, late - now.t, aimed)
    stayed = _Sweep(now.t, now.values, *widths, shortest & changed.any(), tries, now.last_switch)
    # The widths grow from the second clear cell on.
    widths = jnp.where(now.then > 0, now.then, jnp.where(now.then < 0, 2 * width, width)), -narrow
    passed = _Sweep(late, values, *widths, no, jnp.where(wide, 0, tries), now.last_switch)
    # Rounding can make a signal chatter about its level, so the next narrow cell is not searched.
    widths = jnp.maximum(1.2 * (late - now.last_switch), narrow), 0 * narrow
    tries = jnp.where(kind == Kind.RAMP, 0, jnp.int32(_PATIENCE))
    switched = _Sweep(late, values, *widths, no, tries, late)
    after = select(now.located, switched, select(clear, passed, stayed))
    return after, found, now.located & changed.any()


class _Tally(NamedTuple):
    #: The last row takes all that find no room.
    table: _Found
    listed: Count
    unlisted: Unlisted


def _sweep(watch: Watch, horizon: _Horizon, room: int) -> _Tally:
    t0, T = horizon.t0 + MARGIN * horizon.rounding, horizon.T - MARGIN * horizon.rounding
    sound, least = jnp.isfinite(horizon.span) & (horizon.rounding > 0), _LEAST_GAP * horizon.span

    def step(state: tuple[_Sweep, _Tally]) -> tuple[_Sweep, _Tally]:
        now, (table, count, unlisted) = state
        after, found, counts = _advance(watch, horizon._replace(T=T), now)
        table = jax.tree.map(lambda a, b: a.at[count].set(b.astype(a.dtype)), table, found)
        gap = jnp.minimum(unlisted.gap, after.last_switch - now.last_switch)
        gap = jnp.where(watch.plan.persistent & (gap > least), gap, 0)
        jumps = unlisted.jumps | (jnp.asarray(watch.kinds)[found.signal] >= Kind.JUMP)
        unlisted = select(counts & (count == room), Unlisted(gap, jumps), unlisted)
        return after, _Tally(table, jnp.minimum(count + counts, room), unlisted)

    no, zero = jnp.asarray(False), jnp.int32(0)
    first = _Sweep(t0, watch.values(t0), horizon.span, 0 * t0, no, zero, t0)
    table = _Found(*(jnp.zeros(room + 1, dtype) for dtype in (T.dtype, T.dtype, jnp.int32, bool)))
    tally = _Tally(table, zero, Unlisted(jnp.full_like(T, jnp.inf), no))
    running = lambda state: sound & (state[0].t < T) & (state[1].unlisted.gap > 0)
    return while_loop(running, step, (first, tally))[1]


@jax.custom_jvp
def _roots(ts: Times, signals: Array, count: Count, watch: Watch) -> Times:
    """The times `ts`. The first `count` move so that each of these `signals` stays at its level."""
    return ts


@partial(_roots.defjvp, symbolic_zeros=True)
@lenient
def _roots_rule(primals: Tree, tangents: Tree) -> tuple[Times, Any]:
    (_, signals, count, watch), ts, mask = arrays(primals), _roots(*primals), moving(tangents[3])
    if not any(mask):
        return ts, no_tangent(ts)

    def shifts(part: slice, ts: Times, watch: Watch, changes: list[Array]) -> Times:
        own = lambda watch, ts: jax.vmap(lambda t, k: watch.values(t)[k])(ts, signals[part])
        rate = jax.jvp(partial(own, watch), (ts[part],), (jnp.ones_like(ts[part]),))[1]
        moved = lambda numbers: own(put(watch, numbers, mask), ts[part])
        change, crosses = jax.jvp(moved, (pick(watch, mask),), (changes,))[1], jnp.abs(rate) > 0
        return varying(jnp.where(crosses, -change, 0) / jnp.where(crosses, rate, 1))

    given = ts, watch, pick(tangents[3], mask)
    if len(ts) <= 8 * USUAL:
        return ts, shifts(slice(None), *given)
    others = lambda: jax.checkpoint(partial(shifts, slice(USUAL, None)))(*given)
    rest = if_any(count > USUAL, others, jnp.zeros_like(ts[USUAL:]))
    return ts, jnp.concatenate([shifts(slice(USUAL), *given), rest])


@partial(jax.jit, static_argnums=3)
@lenient
def find_switches(watch: Watch, t0: Scalar, T: Scalar, room: int) -> Switches:
    """The first `room` switches inside the horizon."""
    frozen, horizon = lax.stop_gradient((watch, _Horizon(t0, T)))
    table, count, unlisted = _sweep(frozen, horizon, room)
    found = take(table, slice(room))
    real, width = jnp.arange(room) < count, _TOGETHER * horizon.rounding
    jumps = real & (jnp.asarray(watch.kinds)[found.signal] >= Kind.JUMP)
    # The padding is read at some ordinary time.
    beside = jnp.where(real, found.early + found.moves_after * width, horizon.t0 + horizon.span / 3)
    # Of two breaks that are roundings apart the later one bears a jump, so a jump's is late.
    times = _roots(beside, found.signal, count, watch) + (found.early + jumps * width - beside)
    return Switches(jnp.where(real, times, horizon.T), jumps, found.root, unlisted)


def fenced(breaks: Times, found: Switches, t0: Scalar, T: Scalar) -> Times:
    """`breaks`, with two more that stand still close about each switch that was `found`."""
    horizon, times = lax.stop_gradient((_Horizon(t0, T), found.times))
    gap = 3 * MARGIN * horizon.rounding
    fences = (jnp.where(times < horizon.T, times + side * gap, horizon.T) for side in (-1, 1))
    return jnp.sort(jnp.concatenate([breaks, *fences]))


def with_declared(found: Switches, declared: Times, t0: Scalar, T: Scalar) -> Times:
    """Both, in order. Where they meet, a jump that was found stands, and else the declared time."""
    if not len(declared):
        return found.times
    horizon = lax.stop_gradient(_Horizon(t0, T))
    margin, declared = MARGIN * horizon.rounding, jnp.sort(declared)

    def meet(ts: Times, others: Times, counted: Array) -> Array:
        ts, others = lax.stop_gradient((ts, others))
        first = jnp.minimum(jnp.searchsorted(others, ts - margin), len(others) - 1)
        return counted[first] & (jnp.abs(others[first] - ts) <= margin)

    spare = ~found.jumps & meet(found.times, declared, jnp.ones(len(declared), bool))
    spare = jnp.concatenate([spare, meet(declared, found.times, found.jumps)])
    return jnp.sort(jnp.where(spare, horizon.T, jnp.concatenate([found.times, declared])))
