"""Results that may fail, and their derivatives.

A failed result has a NaN derivative. In reverse mode that must reach the inputs only if the result
is used, although the way back from it is full of NaN, which no zero cotangent would cancel. So the
results send a count of their successes back to the inputs, which drop their cotangents if it is
zero. A failed result that is used makes the count NaN.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.shapes import Flag, Scalar, Tree
from lqjax.tracing.primitives import batch_max, linear_map
from lqjax.tracing.rules import batched_with, moving, no_tangent, with_tangents
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import T, lenient


@jax.custom_jvp
@lenient
def void_unless(ok: Flag, results: T, inputs: Tree) -> T:
    """`results` if `ok`, or else NaN. All of them have a tangent if any of the `inputs` has, so
    that `fallible` learns which are used."""
    return jax.tree.map(lambda a: jnp.where(ok, a, jnp.nan), batched_with(inputs, results))


@partial(void_unless.defjvp, symbolic_zeros=True)
@lenient
def _void_rule(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    results = void_unless(*primals)

    def tangent(result: Array, own: Any) -> Any:
        if not any(moving((own, tangents[2]))):
            return no_tangent(result)
        poison = jnp.where(primals[0], jnp.zeros_like(result), jnp.nan)
        return varying(own + poison if all(moving(own)) else poison)

    return results, jax.tree.map(tangent, results, tangents[1])


def _entered(tangent: Array, apart: Flag) -> list[Array]:
    """An input's `tangent`, and a zero whose cotangent will be the count. Where `apart` is batched,
    each member has its own, so that a shared input's cotangents are summed only afterwards."""
    zero = varying(jnp.zeros((), jnp.float32))

    def backward(_: list[Array], cotangents: list) -> list[Array]:
        own, count = cotangents
        own = varying(jnp.zeros(tangent.shape, tangent.dtype)) if own is None else own
        if count is None:
            return [own]
        return [jnp.where(count == 0, 0, own * jnp.sign(count).astype(own.dtype))]

    forward = lambda _, own: [own[0], varying(jnp.zeros((), jnp.float32))]
    return linear_map(forward, lenient(backward), [apart], [tangent], [tangent, zero])


def _left(ok: Flag, tangent: Array, zero: Scalar) -> Array:
    """A result's `tangent`, or NaN unless `ok`."""

    def backward(known: list[Array], cotangents: list[Array]) -> list[Array]:
        (ok,), (own,) = known, cotangents
        count = jnp.where(ok, 1, jnp.where(jnp.any(own != 0), jnp.nan, 0))
        return [jnp.where(ok, own, 0), count.astype(jnp.float32)]

    forward = lambda known, linear: [jnp.where(known[0], linear[0], jnp.nan)]
    return linear_map(lenient(forward), lenient(backward), [ok], [tangent, zero], [tangent])[0]


def fallible(
    function: Callable[..., T],
    ok: Callable[[T], Flag],
    unshared: Callable[..., Tree] = lambda *args: args,
) -> Callable[..., T]:
    """`function`, whose derivatives are NaN where its result is used and not `ok`.

    Args:
        function: It must not close over a traced value.
        ok: Whether a result stands.
        unshared: Picks a part of the arguments. A batch in which none of that is batched shares
            its way back, so the other arguments must not put NaN on it.
    """

    def rule(args: Tree, push: Callable, tangents: list[Array]) -> tuple[T, list[Array]]:
        apart = varying(batch_max(jnp.asarray(True), like=unshared(*args)))
        if not tangents:
            return push(tangents)
        entered = [_entered(varying(tangent), apart) for tangent in tangents]
        result, changes = push([own for own, _ in entered])
        stands, zero = varying(ok(result)), reduce(jnp.add, (zero for _, zero in entered))
        return result, [_left(stands, change, zero) for change in changes]

    return with_tangents(function, lambda program: program, rule)
