"""The signals that depend on the time alone, of all functions of a problem together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.problems.functions import TimeFunction
from lqjax.shapes import Scalar, Vector
from lqjax.tracing.enclosure import Interval, enclose
from lqjax.tracing.jaxprs import evaluate
from lqjax.tracing.signals import REACH, Kind, Reading, Signal, run_operation

#: This many marks for each width of a ramp are four in all. Error control finds the rest.
SPARSE = 3 / 11


class Plan(NamedTuple):
    """What a solver wants to know of the switches."""

    #: The room for switches, and for marks on ramps, where the operations allow more.
    switches: int
    marks: int
    #: The marks for each width of a ramp. A ramp that repeats gets one at most.
    density: float = SPARSE
    #: A ramp gets marks if its width is less than the horizon over this.
    gentle: int = 64
    #: Whether a ramp that only rises or falls needs them too. No sampling can miss it.
    lone_ramps: bool = False
    #: Whether a step, such as tanh, has marks far out in its tails. They are mostly rounding, which
    #: an error control that starts from zero would try to resolve before it saw the step's height.
    tails: bool = True
    #: Whether the instants that == singles out are wanted, in place of the ramps.
    instants: bool = False
    #: Whether no step may move with a switch but for a very short one on either side.
    fenced: bool = False
    #: Whether the search goes on when the room is full, to measure the gaps between the rest.
    persistent: bool = False


@dataclass(frozen=True, eq=False)
class _Watched:
    """The signals of one function."""

    signals: tuple[Signal, ...]
    program: Any
    #: Which captured numbers they take.
    taken: tuple[int, ...]
    tables: frozenset[tuple[Any, int]]

    @property
    def sizes(self) -> list[int]:
        return [aval.size for aval in self.program.out_avals]


@lru_cache(maxsize=256)
def _watched(reading: Reading, lone_ramps: bool, instants: bool) -> _Watched | None:
    unwanted = Kind.RAMP if instants else Kind.INSTANT
    timed = [s for s in reading.signals if not s.of.on_vectors and s.kind != unwanted]
    unknown = [signal for signal in timed if not signal.of.knotted]
    sharp = any(signal.kind != Kind.RAMP for signal in unknown)
    if not (unknown and (sharp or reading.peaked or lone_ramps)):
        return None
    program, taken = reading.values(timed)
    captured = tuple(i - 1 - reading.vectors for i in taken)
    return _Watched(tuple(timed), program, captured, reading.tables)


class Watch(eqx.Module):
    """All signals are joined into one vector."""

    captured: tuple[tuple[Array, ...], ...]
    parts: tuple[_Watched, ...] = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)

    @classmethod
    def of(cls, functions: Sequence[TimeFunction], plan: Plan) -> "Watch":
        timed = [f for f in functions if f.program.timed]
        each = [(f, _watched(f.reading, plan.lone_ramps, plan.instants)) for f in timed]
        pairs = [(f, part) for f, part in each if part is not None]
        captured = tuple(tuple(f.captured[i] for i in part.taken) for f, part in pairs)
        return cls(captured, tuple(part for _, part in pairs), plan)

    @property
    def _signals(self) -> list[tuple[Signal, int]]:
        """Each with its number of entries."""
        return [pair for part in self.parts for pair in zip(part.signals, part.sizes, strict=True)]

    def _per_entry(self, of: Callable[[Signal], Any]) -> np.ndarray:
        return np.concatenate([np.full(size, of(signal)) for signal, size in self._signals])

    @property
    def kinds(self) -> np.ndarray:
        return self._per_entry(lambda signal: signal.kind.value)

    @property
    def may_jump(self) -> bool:
        return any(signal.kind >= Kind.JUMP for signal, _ in self._signals)

    def _reach(self, signal: Signal) -> float:
        if signal.kind != Kind.RAMP:
            return math.inf
        return REACH if self.plan.tails or signal.is_exponent else REACH / 2

    def _density(self, signal: Signal) -> float:
        return min(self.plan.density, 1) if signal.of.degree == math.inf else self.plan.density

    @property
    def densities(self) -> np.ndarray:
        return self._per_entry(self._density)

    def with_plan(self, plan: Plan) -> "Watch":
        return Watch(self.captured, self.parts, plan)

    def moving_with_jumps(self) -> "Watch":
        """Only functions that may jump keep their derivatives. The first derivative of a solution
        does not depend on how a kink or a ramp's marks move."""
        jumps = lambda part: any(signal.kind >= Kind.JUMP for signal in part.signals)
        each = zip(self.parts, self.captured, strict=True)
        captured = tuple(own if jumps(part) else lax.stop_gradient(own) for part, own in each)
        return Watch(captured, self.parts, self.plan)

    @property
    def unlimited(self) -> bool:
        """Whether the plan limits the room, since the operations allow more."""
        more = self.plan._replace(switches=self.plan.switches + 1, marks=self.plan.marks + 1)
        return self.with_plan(more).room() > self.room()

    def room(self, ramps: bool = True) -> int:
        """How many switches there can be, by the operations, or else by the plan."""
        sharp = [(s, size) for s, size in self._signals if s.kind != Kind.RAMP]
        smooth = [(s, size) for s, size in self._signals if s.kind == Kind.RAMP and ramps]
        switches = _limited([(size, _crossings(s)) for s, size in sharp], self.plan.switches)
        levels = lambda s: 2 * math.floor(self._reach(s) * self._density(s) + 0.5)
        marks = [(size, s.of.degree * levels(s)) for s, size in smooth]
        # A signal that is looked up may cross a level in each interval of its table.
        looked_up = frozenset().union(*(s.of.tables for s, _ in sharp + smooth))
        if any(s.kind == Kind.STAIR for s, _ in sharp):
            looked_up = looked_up.union(*(part.tables for part in self.parts))
        return switches + _limited(marks, self.plan.marks) + sum(n for _, n in looked_up)

    def values(self, t: Scalar) -> Vector:
        each = zip(self.parts, self.captured, strict=True)
        return jnp.concatenate(
            [v for part, own in each for v in evaluate(part.program, [t, *own], run_operation)]
        )

    def bounds(self, early: Scalar, late: Scalar) -> Interval:
        each = zip(self.parts, self.captured, strict=True)
        parts = [v for part, own in each for v in enclose(part.program, Interval(early, late), own)]
        return Interval(*map(jnp.concatenate, zip(*parts, strict=True)))

    def levels(self, values: Vector) -> Vector:
        """For a ramp, how many widths it has gone. The others are constant between switches."""
        signals = self._signals
        parts = jnp.split(values, np.cumsum([size for _, size in signals])[:-1])
        levels = (s.level(v).astype(v.dtype) for (s, _), v in zip(signals, parts, strict=True))
        joined = jnp.concatenate(list(levels))
        reach = self._per_entry(self._reach).astype(joined.dtype)
        return jnp.clip(joined, -reach, reach)


def _crossings(signal: Signal) -> float:
    """With as many again for rounding, which may cross a level back and forth."""
    if signal.kind == Kind.STAIR:
        return math.inf
    return signal.of.degree * (2 if signal.of.degree > 1 else 1)


def _limited(counts: Sequence[tuple[int, float]], most: int) -> int:
    """The total for signals with so many entries, and crossings for each. Only a single crossing
    is sure to be no overestimate: in a neural network the bound grows with every layer."""
    single = sum(size for size, crossings in counts if crossings == 1)
    return single + int(min(sum(size * c for size, c in counts if c != 1 and size), most))
