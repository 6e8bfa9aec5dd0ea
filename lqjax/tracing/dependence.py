"""How each value of an inlined program depends on the time, as far as its operations tell."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from lqjax.tracing.jaxprs import body_of, calls_back


def _names(listed: str) -> frozenset[str]:
    return frozenset(listed.split())


#: These only move entries about, or choose among them.
MOVING = _names(
    "broadcast_in_dim concatenate convert_element_type copy copy_p device_put dynamic_slice "
    "dynamic_update_slice gather lqjax_settle name optimization_barrier pad reshape reshard rev "
    "scatter select_n sharding_constraint slice split squeeze stack stop_gradient tile transpose "
    "unstack"
)
#: These rise, or fall, with all their inputs.
MONOTONE = _names(
    "acos acosh asin asinh atan atanh cbrt erf erf_inv erfc exp exp2 expm1 log log1p logaddexp "
    "logistic neg rsqrt sinh sqrt tanh"
)
SUMS = _names("add add_any cumsum reduce_sum scatter-add scatter_add")
EXTREMES = _names("clamp cummax cummin max min reduce_max reduce_min")
#: These fall, and then rise.
FOLDS = _names("abs cosh square")
PRODUCTS = _names("dot_general lqjax_product")
STAIRS = _names("ceil floor round sign")
_CONTRACTIONS = PRODUCTS | _names("cumsum cummax cummin reduce_max reduce_min reduce_sum sort")
_BINARY = _names("atan2 div mul pow sub")

#: The marks on the time that enters, and on the value that leaves, a function with known knots.
ENTERS, LEAVES = "lqjax_enters_knots", "lqjax_leaves_knots"
UNWATCHED = "lqjax_unwatched"


def unwatched(t: Array) -> Array:
    """t, for a function whose switches are not worth a break, as the joints of a solved path."""
    return checkpoint_name(t, UNWATCHED)


def name_of(eqn: Any) -> str:
    """Of all calls, an inlined program keeps only those to logaddexp."""
    return eqn.primitive.name if body_of(eqn) is None else "logaddexp"


def is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def is_opaque(eqn: Any) -> bool:
    """Whether this is a callback, or a loop that could not be inlined."""
    return calls_back([eqn]) or eqn.primitive.name in ("scan", "while")


class Dependence(NamedTuple):
    """The default is that of a constant."""

    #: About how often an entry can cross a level. It is zero if it changes only at switches.
    degree: float = 0
    affine: bool = True
    timed: bool = False
    on_vectors: bool = False
    #: It comes from an opaque operation.
    hidden: bool = False
    #: It is inside a function whose knots are known.
    knotted: bool = False
    #: It has passed through a function that levels off, such as tanh.
    levelled: bool = False
    #: The arrays in which it was looked up, with their lengths.
    tables: frozenset[tuple[Any, int]] = frozenset()

    @property
    def constant(self) -> bool:
        return not (self.timed or self.on_vectors)


def joined(inputs: Sequence[Dependence]) -> Dependence:
    """That of an array with entries from all `inputs`."""
    some = lambda name: any(getattr(one, name) for one in inputs)
    return Dependence(
        degree=max((one.degree for one in inputs), default=0),
        affine=all(one.affine for one in inputs),
        tables=frozenset().union(*(one.tables for one in inputs)),
        **{name: some(name) for name in ("timed", "on_vectors", "hidden", "knotted", "levelled")},
    )


def through(eqn: Any, inputs: Sequence[Dependence]) -> Dependence:
    """That of an operation's results."""
    result, name = joined(inputs), name_of(eqn)
    if result.constant:
        return result
    if name == "name" and eqn.params["name"] == UNWATCHED:
        return result._replace(timed=False, on_vectors=True)
    if is_opaque(eqn):
        return result._replace(degree=math.inf, affine=False, hidden=True)
    if name in ("gather", "dynamic_slice") and not joined(inputs[1:]).constant:
        table = eqn.invars[0]
        length = table.aval.size // max(math.prod(eqn.params["slice_sizes"]), 1)
        result = result._replace(tables=result.tables | {(id(table), length)})
    if not result.degree or name in STAIRS or not any(map(is_inexact, eqn.outvars)):
        return result._replace(degree=0, affine=False)
    if result.affine and _is_linear(name, [not one.constant for one in inputs]):
        return result
    return result._replace(degree=_degree(eqn, name, inputs), affine=False)


def _is_linear(name: str, moves: Sequence[bool]) -> bool:
    if name in PRODUCTS | {"mul"}:
        return not all(moves)
    return name in MOVING | SUMS | {"sub", "neg"} or (name == "div" and not moves[1])


def _degree(eqn: Any, name: str, inputs: Sequence[Dependence]) -> float:
    """A sum or product turns about as often as its parts do together."""
    total = sum(one.degree for one in inputs)
    if name in _CONTRACTIONS:
        return total * _terms(eqn, name)
    if name in MOVING - {"select_n"}:
        return max(one.degree for one in inputs)
    if name in MOVING | MONOTONE | SUMS | EXTREMES | _BINARY:
        return total
    if name == "integer_pow":
        return total * (2 - eqn.params["y"] % 2)
    return 2 * total if name in FOLDS else math.inf


def _terms(eqn: Any, name: str) -> int:
    """How many entries of an input go into one of the result."""
    shape = eqn.invars[0].aval.shape
    if name == "dot_general":
        return max(math.prod(shape[axis] for axis in eqn.params["dimension_numbers"][0][0]), 1)
    return max(math.prod(shape[axis] for axis in axes_of(eqn)), 1)


def axes_of(eqn: Any) -> tuple[int, ...]:
    """The axes along which an operation reduces, accumulates or sorts."""
    last = eqn.invars[0].aval.ndim - 1
    return tuple(
        eqn.params.get("axes", [eqn.params.get("axis", eqn.params.get("dimension", last))])
    )
