"""Whether a recorded function can jump or kink, from the operations that its arguments reach."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params
from jax.extend.core import primitives as p

from lqjax.tracing.jaxprs import body_of, key_of, opened
from lqjax.tracing.trees import is_float

# These jump, or kink, although they give floats.
_JUMPS = frozenset(
    {p.floor_p, p.ceil_p, p.round_p, p.rem_p, p.sign_p, p.atan2_p, p.reduce_precision_p}
)
_KINKS = frozenset(
    {p.abs_p, p.max_p, p.min_p, p.clamp_p, p.reduce_max_p, p.reduce_min_p, p.cummax_p, p.cummin_p}
    | {p.sort_p, p.reduce_window_max_p, p.reduce_window_min_p}
)
# These give flags or integers, but only to treat single points apart, or to pivot.
_HARMLESS = frozenset({p.eq_p, p.ne_p, p.is_finite_p, p.lu_p, p.linear_solve_p})
# Two values are compared back through so many operations.
_DEPTH = 8


class _Course(enum.IntEnum):
    CONSTANT = 0
    SMOOTH = 1
    KINKED = 2
    JUMPING = 3


def is_rough(jaxpr: Any, results: int) -> bool:
    """Whether any of the first `results` can jump or kink in the arguments."""
    return _worst(jaxpr, results, [_Course.SMOOTH] * len(jaxpr.invars)) > _Course.SMOOTH


def can_jump(jaxpr: Any, results: int) -> bool:
    """Whether any can jump in the arguments after the first."""
    inputs = [_Course(i > 0) for i in range(len(jaxpr.invars))]
    return _worst(jaxpr, results, inputs) == _Course.JUMPING


def _worst(jaxpr: Any, results: int | None, inputs: Sequence[_Course]) -> _Course:
    return max(_courses(jaxpr, inputs)[:results], default=_Course.CONSTANT)


def _courses(jaxpr: Any, inputs: Sequence[_Course]) -> list[_Course]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    read = lambda atoms: [known.get(id(atom), _Course.CONSTANT) for atom in atoms]
    for eqn in jaxpr.eqns:
        known.update(zip(map(id, eqn.outvars), _through(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def _through(eqn: Any, inputs: list[_Course]) -> list[_Course]:
    course = max(inputs, default=_Course.CONSTANT)
    if _Course.CONSTANT < course < _Course.JUMPING and eqn.primitive not in _HARMLESS:
        if (body := body_of(eqn)) is None:
            course = max(course, _own_course(eqn, inputs))
        elif not is_logaddexp(body):
            return _courses(body, inputs)
    return [course] * len(eqn.outvars)


def _own_course(eqn: Any, inputs: list[_Course]) -> _Course:
    """What an operation makes of smooth inputs."""
    if inner := [opened(jaxpr) for jaxpr in jaxprs_in_params(eqn.params)]:
        # In a loop or branch, any float may come to move.
        start = lambda jaxpr: [_Course(is_float(atom.aval.dtype)) for atom in jaxpr.invars]
        return max(_worst(jaxpr, None, start(jaxpr)) for jaxpr in inner)
    if "callback" in eqn.primitive.name:
        # Nothing tells what it does.
        return _Course.KINKED
    moving = [atom for atom, course in zip(eqn.invars, inputs, strict=True) if course]
    if not any(is_float(atom.aval.dtype) for atom in moving):
        return _Course.SMOOTH
    if eqn.primitive in _JUMPS or not all(is_float(atom.aval.dtype) for atom in eqn.outvars):
        return _Course.JUMPING
    return _Course.KINKED if eqn.primitive in _KINKS else _Course.SMOOTH


def is_logaddexp(body: Any) -> bool:
    """softplus and its kin are smooth, although they avoid overflow with kinks that cancel."""
    avals = [atom.aval for atom in body.invars]
    if len(avals) != 2 or not any(eqn.primitive is p.log1p_p for eqn in body.eqns):
        return False
    own = opened(jax.make_jaxpr(jnp.logaddexp)(*avals))
    while (inner := body_of(own.eqns[-1])) is not None:
        own = inner
    return key_of(own) == key_of(body)


def squared_by(eqn: Any, makers: dict[int, Any]) -> Any:
    """v, if an operation takes a root of its square, and so has the kink of |v|; else None.

    `makers` has the equation that gives each value, by the value's identity.
    """
    if eqn.primitive not in (p.sqrt_p, p.rsqrt_p, p.cbrt_p, p.pow_p):
        return None
    maker = makers.get(id(eqn.invars[0]))
    while maker is not None and _keeps_entries(maker):
        maker = makers.get(id(maker.invars[0]))
    if maker is None:
        return None
    power = maker.params["y"] if maker.primitive is p.integer_pow_p else 1
    is_product = maker.primitive in (p.mul_p, p.dot_general_p) and _is_one_value(maker, makers)
    return (
        maker.invars[0] if maker.primitive is p.square_p or is_product or power % 2 == 0 else None
    )


def _keeps_entries(eqn: Any) -> bool:
    kept = (p.reduce_sum_p, p.reshape_p, p.squeeze_p, p.convert_element_type_p, p.slice_p)
    sums_several = eqn.primitive is p.reduce_sum_p and _loses_entries(eqn)
    return eqn.primitive in kept and not sums_several


def _loses_entries(eqn: Any) -> bool:
    return eqn.invars[0].aval.size > eqn.outvars[0].aval.size


def _is_one_value(product: Any, makers: dict[int, Any]) -> bool:
    """Whether both factors are computed alike, as in x[0] * x[0]."""

    def alike(a: Any, b: Any, depth: int) -> bool:
        first, second = makers.get(id(a)), makers.get(id(b))
        if first is None or second is None or a is b or not depth:
            return a is b or (isinstance(a, Literal) and key_of(a) == key_of(b))
        outline = lambda eqn, out: key_of((eqn.primitive, eqn.params, eqn.outvars.index(out)))
        if outline(first, a) != outline(second, b) or len(first.invars) != len(second.invars):
            return False
        return all(
            alike(*pair, depth - 1) for pair in zip(first.invars, second.invars, strict=True)
        )

    return not _loses_entries(product) and alike(product.invars[0], product.invars[1], _DEPTH)
