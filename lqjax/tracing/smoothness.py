"""Whether a recorded function can jump or kink, from the operations that its arguments reach."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jax.extend.core import primitives as p

from lqjax.tracing.jaxprs import body_of, key_of, opened
from lqjax.tracing.trees import is_float

# These jump or kink although they give floats.
_PIECEWISE = frozenset(
    {p.floor_p, p.ceil_p, p.round_p, p.rem_p, p.sign_p, p.abs_p, p.max_p, p.min_p, p.clamp_p}
    | {p.reduce_max_p, p.reduce_min_p, p.cummax_p, p.cummin_p, p.sort_p, p.atan2_p}
    | {p.reduce_window_max_p, p.reduce_window_min_p, p.reduce_precision_p}
)
# These give flags or integers, but only to treat single points apart, or to pivot.
_HARMLESS = frozenset({p.eq_p, p.ne_p, p.is_finite_p, p.lu_p, p.linear_solve_p})


class _Course(enum.IntEnum):
    CONSTANT = 0
    SMOOTH = 1
    ROUGH = 2


def is_rough(jaxpr: Any, results: int) -> bool:
    """Whether any of the first `results` can jump or kink in the arguments."""
    return _Course.ROUGH in _courses(jaxpr, [_Course.SMOOTH] * len(jaxpr.invars))[:results]


def _courses(jaxpr: Any, inputs: Sequence[_Course]) -> list[_Course]:
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    read = lambda atoms: [known.get(id(atom), _Course.CONSTANT) for atom in atoms]
    for eqn in jaxpr.eqns:
        known.update(zip(map(id, eqn.outvars), _through(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def _through(eqn: Any, inputs: list[_Course]) -> list[_Course]:
    course = max(inputs, default=_Course.CONSTANT)
    if course == _Course.SMOOTH and eqn.primitive not in _HARMLESS:
        if (body := body_of(eqn)) is None:
            course = _Course.ROUGH if _breaks(eqn, inputs) else course
        elif not _is_logaddexp(body):
            return _courses(body, inputs)
    return [course] * len(eqn.outvars)


def _breaks(eqn: Any, inputs: list[_Course]) -> bool:
    """Whether an operation makes something rough of smooth inputs."""
    if inner := [opened(jaxpr) for jaxpr in jaxprs_in_params(eqn.params)]:
        # In a loop or branch, any float may come to move.
        start = lambda jaxpr: [_Course(is_float(atom.aval.dtype)) for atom in jaxpr.invars]
        return any(_Course.ROUGH in _courses(jaxpr, start(jaxpr)) for jaxpr in inner)
    moving = [atom for atom, course in zip(eqn.invars, inputs, strict=True) if course]
    discrete = not all(is_float(atom.aval.dtype) for atom in eqn.outvars)
    return any(is_float(a.aval.dtype) for a in moving) and (discrete or eqn.primitive in _PIECEWISE)


def _is_logaddexp(body: Any) -> bool:
    """softplus and its kin are smooth, although they avoid overflow with kinks that cancel."""
    avals = [atom.aval for atom in body.invars]
    if len(avals) != 2 or not any(eqn.primitive is p.log1p_p for eqn in body.eqns):
        return False
    own = opened(jax.make_jaxpr(jnp.logaddexp)(*avals))
    while (inner := body_of(own.eqns[-1])) is not None:
        own = inner
    return key_of(own) == key_of(body)
