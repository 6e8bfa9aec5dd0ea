"""Whether a recorded function can jump or kink, from the operations that its arguments reach."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params
from jax.extend.core import primitives as p

from lqjax.tracing.jaxprs import body_of, is_callback, key_of, opened
from lqjax.tracing.trees import is_float

# These jump, or kink, although they give floats.
_JUMPS = frozenset(
    {p.floor_p, p.ceil_p, p.round_p, p.rem_p, p.sign_p, p.atan2_p, p.reduce_precision_p}
)
_KINKS = frozenset(
    {p.abs_p, p.max_p, p.min_p, p.clamp_p, p.reduce_max_p, p.reduce_min_p, p.cummax_p, p.cummin_p}
    | {p.sort_p, p.reduce_window_max_p, p.reduce_window_min_p}
)
_ROOTS = frozenset({p.sqrt_p, p.rsqrt_p, p.cbrt_p, p.pow_p})
_LEVELLING = frozenset({p.atan_p, p.tanh_p, p.logistic_p, p.erf_p})
# These give flags or integers, but only to treat single points apart, or to pivot.
_HARMLESS = frozenset({p.eq_p, p.ne_p, p.is_finite_p, p.lu_p, p.linear_solve_p})
# Two values are compared back through so many operations.
_DEPTH = 8


class _Course(enum.IntEnum):
    CONSTANT = 0
    SMOOTH = 1
    KINKED = 2
    JUMPING = 3


#: What an operation makes of inputs that take these courses, given the makers of all values.
_Rule = Callable[[Any, list[_Course], dict[int, Any]], _Course]


def is_rough(jaxpr: Any, results: int) -> bool:
    """Whether any of the first `results` can jump or kink in the arguments."""
    inputs = [_Course.SMOOTH] * len(jaxpr.invars)
    return any(c > _Course.SMOOTH for c in _courses(jaxpr, inputs, _own_course)[:results])


def can_jump(jaxpr: Any, results: int) -> bool:
    """Whether any can jump in the arguments after the first. A kink and a pole can, as v/|v|."""
    inputs = [_Course(i > 0) for i in range(len(jaxpr.invars))]
    own, poles = (_courses(jaxpr, inputs, rule)[:results] for rule in (_with_norms, _poles))
    pairs = zip(own, poles, strict=True)
    return any(_Course.JUMPING in pair or min(pair) == _Course.KINKED for pair in pairs)


def _courses(jaxpr: Any, inputs: Sequence[_Course], rule: _Rule) -> list[_Course]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    makers = {id(out): eqn for eqn in jaxpr.eqns for out in eqn.outvars}
    read = lambda atoms: [known.get(id(atom), _Course.CONSTANT) for atom in atoms]
    for eqn in jaxpr.eqns:
        courses = _through(eqn, read(eqn.invars), rule, makers)
        known.update(zip(map(id, eqn.outvars), courses, strict=True))
    return read(jaxpr.outvars)


def _through(eqn: Any, inputs: list[_Course], rule: _Rule, makers: dict[int, Any]) -> list[_Course]:
    course = max(inputs, default=_Course.CONSTANT)
    if _Course.CONSTANT < course < _Course.JUMPING and eqn.primitive not in _HARMLESS:
        if (body := body_of(eqn)) is not None:
            if not is_logaddexp(body):
                return _courses(body, inputs, rule)
        elif inner := [opened(jaxpr) for jaxpr in jaxprs_in_params(eqn.params)]:
            # In a loop or branch, any float may come to move.
            start = lambda jaxpr: [_Course(is_float(atom.aval.dtype)) for atom in jaxpr.invars]
            course = max([course, *(c for j in inner for c in _courses(j, start(j), rule))])
        else:
            course = max(course, rule(eqn, inputs, makers))
    return [course] * len(eqn.outvars)


def _own_course(eqn: Any, inputs: list[_Course], makers: dict[int, Any]) -> _Course:
    if is_callback(eqn):
        # Nothing tells what it does.
        return _Course.KINKED
    moving = [atom for atom, course in zip(eqn.invars, inputs, strict=True) if course]
    if not any(is_float(atom.aval.dtype) for atom in moving):
        return _Course.SMOOTH
    if eqn.primitive in _JUMPS or not all(is_float(atom.aval.dtype) for atom in eqn.outvars):
        return _Course.JUMPING
    kinks = eqn.primitive in _KINKS or squared_by(eqn, makers) is not None
    return _Course.KINKED if kinks else _Course.SMOOTH


def _with_norms(eqn: Any, inputs: list[_Course], makers: dict[int, Any]) -> _Course:
    """A norm has a kink where all its entries vanish, which a symmetric path may cross."""
    own = _own_course(eqn, inputs, makers)
    return max(own, _Course.KINKED) if eqn.primitive in _ROOTS else own


def _poles(eqn: Any, inputs: list[_Course], _: dict[int, Any]) -> _Course:
    """Here a kink stands for a pole. What levels one off jumps, as atan(1 / v) does."""
    if eqn.primitive in _LEVELLING and inputs[0] == _Course.KINKED:
        return _Course.JUMPING
    if eqn.primitive is p.pow_p:
        exponent = eqn.invars[1]
        divides = inputs[0] and not (isinstance(exponent, Literal) and exponent.val >= 0)
    elif eqn.primitive is p.integer_pow_p:
        divides = eqn.params["y"] < 0
    else:
        divides = eqn.primitive is p.rsqrt_p or (eqn.primitive is p.div_p and inputs[1])
    return _Course.KINKED if divides else _Course.SMOOTH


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
    if eqn.primitive not in _ROOTS:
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
