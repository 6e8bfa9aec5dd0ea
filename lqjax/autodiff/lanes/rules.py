"""What single operations do with the batch last."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

#: By primitive: (equation, *operands with the batch last) -> its results with the batch last.
RULES: dict[str, Callable[..., Any]] = {}
_ENTRYWISE = """
abs add add_any and ceil clamp convert_element_type copy cos div eq exp exp2 expm1 floor ge gt
integer_pow is_finite le log log1p logistic lqjax_settle lt max min mul ne neg not or pow rem round
rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
stop_gradient sub tanh xor
"""
# Their parameters name axes from the front, so an extra last axis changes none of them.
_ALONG_AXES = """
argmax concatenate cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rev
split squeeze
"""


def lane_rule(*names: str) -> Callable[[Callable], None]:
    """Register how primitives act on operands that all have the batch last."""
    return lambda rule: RULES.update(dict.fromkeys(names, rule))


def bind(eqn: Any, *operands: Any, **changes: Any) -> Any:
    return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))


@lane_rule(*_ENTRYWISE.split())
def _entrywise(eqn: Any, *operands: Array) -> Array:
    shape = (*eqn.outvars[0].aval.shape, operands[0].shape[-1])
    return bind(eqn, *(jnp.broadcast_to(a, shape) for a in operands))


@lane_rule(*_ALONG_AXES.split())
def _leading_axes(eqn: Any, *operands: Array) -> Array:
    return bind(eqn, *operands)


@lane_rule("broadcast_in_dim")
def _broadcast(eqn: Any, a: Array) -> Array:
    shape = eqn.params["shape"]
    return lax.broadcast_in_dim(
        a, (*shape, a.shape[-1]), (*eqn.params["broadcast_dimensions"], len(shape))
    )


@lane_rule("reshape")
def _reshape(eqn: Any, a: Array) -> Array:
    order = eqn.params["dimensions"] or range(a.ndim - 1)
    return a.transpose(*order, a.ndim - 1).reshape(*eqn.outvars[0].aval.shape, a.shape[-1])


@lane_rule("transpose")
def _transpose(eqn: Any, a: Array) -> Array:
    return a.transpose(*eqn.params["permutation"], a.ndim - 1)


@lane_rule("slice")
def _slice(eqn: Any, a: Array) -> Array:
    start, limit, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return lax.slice(a, (*start, 0), (*limit, a.shape[-1]), strides and (*strides, 1))


def own_rows(eqn: Any, arrays: list[Array], starts: list[Array]) -> Array | None:
    """Read or write whole rows of a table, from a first row that differs between members."""
    table = arrays[0]
    window = arrays[1].shape if len(arrays) > 1 else (*eqn.params["slice_sizes"], table.shape[-1])
    if window[1:] != table.shape[1:]:
        return None
    first = jnp.clip(starts[0], 0, len(table) - window[0])
    rows = lambda count: jnp.arange(count, dtype=first.dtype).reshape(-1, *[1] * (table.ndim - 1))
    if len(arrays) == 1:
        return jnp.take_along_axis(table, rows(window[0]) + first, axis=0, mode="clip")
    offset = rows(len(table)) - first
    new = (
        arrays[1] if window[0] == 1 else jnp.take_along_axis(arrays[1], offset, axis=0, mode="clip")
    )
    return jnp.where((offset >= 0) & (offset < window[0]), new, table)
