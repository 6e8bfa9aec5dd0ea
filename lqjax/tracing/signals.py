"""The signals of a recorded function: the values inside it at whose levels it switches.

As in Modelica, a comparison gives its left side less its right, and switches where that is zero.
`floor` and its kin switch at every whole number. A smooth step or pulse is steep only while the
argument of its tanh or exp is near zero, so that argument is a signal too.
"""

import enum
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from lqjax.tracing import dependence
from lqjax.tracing.dependence import Dependence, axes_of, joined, name_of
from lqjax.tracing.jaxprs import bind, evaluate, marks_varying, needed_for, opened
from lqjax.tracing.sharding import varying
from lqjax.tracing.smoothness import squared_by

# Entries that are sorted, or searched for their extreme, give a signal for each pair.
_MOST_RANKED = 64
# From this exponent up, a power of a bounded value is a pulse.
_HIGH_POWER = 8


class Kind(enum.IntEnum):
    """What a function does at the levels of a signal."""

    #: It is smooth, but may be steep. These signals are scaled to be spent beyond ±`REACH`.
    RAMP = 0
    KINK = 1
    #: It jumps where the signal is zero; or at every whole number.
    JUMP = 2
    STAIR = 3
    #: It may differ at the zeros alone.
    INSTANT = 4


REACH = 6.0


class Signal(NamedTuple):
    kind: Kind
    operands: tuple[Any, ...]
    #: Takes the operands to the signal.
    value: Callable[..., Array]
    #: A monotone function of the signal. For a ramp it tells how far that has gone; for the
    #: others it is constant between switches.
    level: Callable[[Array], Array]
    of: Dependence = Dependence()

    @property
    def is_exponent(self) -> bool:
        """Whether this ramp's tail is small by itself, and not as a difference from its limit."""
        return self.level is _root


def _same(v: Array) -> Array:
    return v


def _positive(v: Array) -> Array:
    return jnp.where(v > 0, 1, jnp.where(v <= 0, 0, v))


def _spread(scale: float, reach: float = 1.6) -> Callable[[Array], Array]:
    """tanh is spent, to 1e-13, where its argument is 15."""
    return lambda v: reach * jnp.arcsinh(scale * v)


def _root(v: Array) -> Array:
    """For a Gaussian, the distance from its centre in widths."""
    return jnp.sign(v) * jnp.sqrt(jnp.abs(v))


_COMPARISONS = {"gt": 1, "le": 1, "le_to": 1, "lt": -1, "lt_to": -1, "ge": -1}
_RANKINGS = dict.fromkeys(("reduce_max", "reduce_min", "cummax", "cummin"), Kind.KINK)
_RANKINGS |= dict.fromkeys(("argmax", "argmin", "sort", "top_k"), Kind.JUMP)
_RAMPS = dict.fromkeys(("tanh", "cosh", "atan"), _spread(1)) | {"logistic": _spread(0.5)}
_RAMPS |= dict.fromkeys(("exp", "exp2", "expm1"), _root) | dict.fromkeys(("erf", "erfc"), _same)
_UNREADABLE = ("bitcast_convert_type", "reduce_precision", "reduce_window_max", "reduce_window_min")


def _ranked(eqn: Any) -> int:
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes_of(eqn))


def _pairs(eqn: Any) -> Callable[[Array], Array]:
    def differences(v: Array) -> Array:
        axes = axes_of(eqn)
        rows = jnp.moveaxis(v, axes, range(len(axes))).reshape(_ranked(eqn), -1)
        first, second = np.triu_indices(len(rows), 1)
        return rows[first] - rows[second]

    return differences


def _switches(eqn: Any, name: str) -> Iterator[Signal]:
    """Where an operation on floats jumps or kinks."""
    operands = tuple(eqn.invars)
    if name in _COMPARISONS:
        yield Signal(Kind.JUMP, operands[:: _COMPARISONS[name]], jnp.subtract, _positive)
    elif name in ("eq", "ne") and operands[0] is not operands[1]:
        yield Signal(Kind.INSTANT, operands, jnp.subtract, jnp.sign)
    elif name in ("max", "min"):
        yield Signal(Kind.KINK, operands, jnp.subtract, _positive)
    elif name == "clamp":
        yield from (Signal(Kind.KINK, operands[i : i + 2], jnp.subtract, _positive) for i in (0, 1))
    elif name in ("abs", "sign", "atan2"):
        yield Signal(Kind.KINK if name == "abs" else Kind.JUMP, operands[:1], _same, jnp.sign)
    elif name in ("floor", "ceil"):
        yield Signal(Kind.STAIR, operands, _same, getattr(jnp, name))
    elif name == "round":
        yield Signal(Kind.STAIR, operands, lambda v: v + 0.5, jnp.floor)
    elif name == "rem":
        yield Signal(Kind.STAIR, operands, jnp.divide, jnp.trunc)
    elif name == "convert_element_type" and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer):
        yield Signal(Kind.STAIR, operands, _same, jnp.trunc)
    elif name in _RANKINGS and 1 < _ranked(eqn) <= _MOST_RANKED:
        yield Signal(_RANKINGS[name], operands[:1], _pairs(eqn), _positive)


class _Reader:
    """Goes once through an inlined program."""

    def __init__(self, jaxpr: Any, vectors: int, has_knots: bool) -> None:
        self.time, self.has_knots = jaxpr.invars[0], has_knots
        self.known = {id(self.time): Dependence(1, timed=True)}
        self.known |= {id(v): Dependence(1, on_vectors=True) for v in jaxpr.invars[1 : 1 + vectors]}
        self.makers = {id(out): eqn for eqn in jaxpr.eqns for out in eqn.outvars}
        self.signals: list[Signal] = []
        self.blind = self.peaked = False
        for eqn in needed_for(jaxpr.eqns, jaxpr.outvars):
            self._read(eqn)

    def of(self, atom: Any) -> Dependence:
        return self.known.get(id(atom), Dependence())

    def _read(self, eqn: Any) -> None:
        inputs, name = list(map(self.of, eqn.invars)), name_of(eqn)
        result = dependence.through(eqn, inputs)
        if joined(inputs).degree and not result.hidden:
            for signal in self._signals(eqn, name):
                of = self._dependence(signal.operands)
                self.signals += [signal._replace(of=of)] * bool(of.degree)
                result = result._replace(levelled=result.levelled or signal.kind == Kind.RAMP)
            too_many = name in _RANKINGS and _ranked(eqn) > _MOST_RANKED
            self.blind |= result.timed and (too_many or name in _UNREADABLE)
        if name == "name" and self.has_knots:
            enters = eqn.params["name"] == dependence.ENTERS and eqn.invars[0] is self.time
            leaves = eqn.params["name"] == dependence.LEAVES
            result = result._replace(knotted=enters or (result.knotted and not leaves))
        self.blind |= result.hidden and result.timed
        turns = result.degree > 1 and name not in dependence.MOVING
        self.peaked |= turns and result.levelled and not result.on_vectors
        self.known.update((id(out), result) for out in eqn.outvars)

    def _dependence(self, operands: Sequence[Any]) -> Dependence:
        each = list(map(self.of, operands))
        both = joined(each)
        return both if both.affine else both._replace(degree=sum(one.degree for one in each))

    def _signals(self, eqn: Any, name: str) -> Iterator[Signal]:
        if not eqn.invars or not jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating):
            return
        yield from _switches(eqn, name)
        operands, power = tuple(eqn.invars), eqn.params.get("y", 0) if name == "integer_pow" else 0
        if (root := squared_by(eqn, self.makers)) is not None:
            yield Signal(Kind.KINK, (root,), _same, jnp.sign)
        if name in _RAMPS:
            yield Signal(Kind.RAMP, operands, _same, _RAMPS[name])
        elif name == "logaddexp":
            yield Signal(Kind.RAMP, operands[-2:], jnp.subtract, _spread(0.5))
        elif power >= _HIGH_POWER:
            yield Signal(Kind.RAMP, operands, lambda v: power * jnp.log(jnp.abs(v)), _root)
        elif name == "pow":
            yield Signal(Kind.RAMP, operands, _exponent, _root)
        if name in ("div", "rsqrt", "pow") or power < 0:
            yield from self._denominator(operands[name == "div"])

    def _denominator(self, atom: Any) -> Iterator[Signal]:
        """1 / (a + v) is a pulse where v is small against a, as a Lorentzian is."""
        if self.of(atom).levelled or not 1 < self.of(atom).degree < math.inf:
            return
        while (eqn := self.makers.get(id(atom))) is not None:
            moving = [a for a in eqn.invars if self.of(a).degree]
            if len(moving) != 1:
                return
            if name_of(eqn) == "add":
                (offset,) = (a for a in eqn.invars if a is not moving[0])
                yield Signal(Kind.RAMP, (moving[0], offset), jnp.divide, _spread(4, 0.4))
                return
            atom = moving[0]


def _exponent(base: Array, power: Array) -> Array:
    """The logarithm of a power, unless that is too low a power to make a pulse of its base."""
    logarithm = jnp.log(jnp.abs(base) + jnp.finfo(base.dtype).tiny)
    return power * (jnp.abs(power) >= _HIGH_POWER) * logarithm


def run_operation(eqn: Any, inputs: list[Any]) -> list[Array]:
    return inputs if marks_varying(eqn) else bind(eqn, varying(inputs))


@dataclass(frozen=True, eq=False)
class Reading:
    """The signals of an inlined program, whose inputs are t, any vectors and captured numbers."""

    program: Any
    #: No signal comes before one that it depends on.
    signals: tuple[Signal, ...]
    #: Whether the time enters an operation that cannot be read.
    blind: bool
    #: Whether a ramp can rise and fall again.
    peaked: bool
    vectors: int
    #: The arrays in which its results are looked up, with their lengths.
    tables: frozenset[tuple[Any, int]]

    def values(self, signals: Sequence[Signal]) -> tuple[Any, list[int]]:
        """The program that gives these signals as vectors, and which inputs it takes after t."""
        whole = opened(self.program)
        atoms = [atom for signal in signals for atom in signal.operands]
        steps = needed_for(whole.eqns, atoms)
        read = {id(atom) for atom in (*atoms, *(a for eqn in steps for a in eqn.invars))}
        taken = [i for i, atom in enumerate(whole.invars) if i and id(atom) in read]
        inputs, dtype = [whole.invars[i] for i in (0, *taken)], whole.invars[0].aval.dtype

        def run(*given: Array) -> list[Array]:
            known = dict(
                zip([*whole.constvars, *inputs], [*self.program.consts, *given], strict=True)
            )
            get = lambda atoms: [a.val if isinstance(a, Literal) else known[a] for a in atoms]
            for eqn in steps:
                known.update(zip(eqn.outvars, bind(eqn, get(eqn.invars)), strict=True))
            arrays = lambda signal: (jnp.asarray(a) for a in get(signal.operands))
            return [s.value(*arrays(s)).ravel().astype(dtype) for s in signals]

        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jax.make_jaxpr(run)(*(atom.aval for atom in inputs)), taken

    @cached_property
    def _sharp(self) -> tuple[list[Signal], Any, list[int]]:
        signals = [signal for signal in self.signals if Kind.RAMP < signal.kind < Kind.INSTANT]
        return signals, *self.values(signals)

    @property
    def kinks_in_vectors(self) -> bool:
        return any(Kind.RAMP < s.kind < Kind.INSTANT and s.of.on_vectors for s in self.signals)

    def zeros(self, inputs: Sequence[Array]) -> Array:
        """A vector whose zeros are the jumps and kinks."""
        signals, program, taken = self._sharp
        values = evaluate(program, [inputs[i] for i in (0, *taken)], run_operation)
        pairs = zip(signals, values, strict=True)
        parts = [jnp.sin(np.pi * v) if s.kind == Kind.STAIR else v for s, v in pairs]
        return jnp.concatenate([jnp.zeros(0, inputs[0].dtype), *parts])


def read_signals(program: Any, vectors: int, has_knots: bool) -> Reading:
    reader = _Reader(opened(program), vectors, has_knots)
    tables = joined(list(map(reader.of, opened(program).outvars))).tables
    return Reading(program, tuple(reader.signals), reader.blind, reader.peaked, vectors, tables)
