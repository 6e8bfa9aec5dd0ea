"""Operations that JAX can differentiate in only one mode, or cannot batch, made fit for a solve.

A solve reads a function at many times at once, and takes its derivatives in both modes and to the
second order. So a `while_loop` or a `custom_vjp` gets a rule that multiplies by its Jacobian, and
a callback runs once for each member of a batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import primitives
from jax.flatten_util import ravel_pytree

from lqjax.tracing.jaxprs import (
    NoDerivative,
    bind,
    called_by,
    evaluate,
    is_callback,
    marks_varying,
    nested,
    opened,
    rule_of,
)
from lqjax.tracing.rules import batched_with, moving, no_tangent
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import floats, lenient, pick, put

_Flat = Callable[..., list[Array]]
_HOLDERS = {"cond": ("branches",), "scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}


def _is_unfit(eqn: Any) -> bool:
    return is_callback(eqn) or eqn.primitive is primitives.while_p or rule_of(eqn) == "vjp"


def needs_mending(jaxpr: Any) -> bool:
    return any(map(_is_unfit, nested(opened(jaxpr).eqns)))


def mended(closed: Any, name: str) -> Any:
    """The same program, fit for a solve. A derivative that it lacks is refused by its `name`."""
    run = lambda *inputs: evaluate(closed, inputs, partial(_mend, name))
    return jax.make_jaxpr(run)(*(atom.aval for atom in opened(closed).invars))


def _call_mended(name: str, function: _Flat, *inputs: Array) -> list[Array]:
    return evaluate(jax.make_jaxpr(function)(*inputs), inputs, partial(_mend, name))


def _mend(name: str, eqn: Any, inputs: list[Any]) -> list[Array]:
    if marks_varying(eqn):
        return inputs
    inputs = varying(inputs)
    if not any(map(_is_unfit, nested([eqn]))):
        return bind(eqn, inputs)
    own = lambda *inputs: bind(eqn, list(inputs))
    if is_callback(eqn):
        return _callback(name, eqn)(*inputs)
    if (body := called_by(eqn)) is not None:
        value = lambda *inputs: evaluate(body, inputs, partial(_mend, name))
        if rule_of(eqn) == "vjp":
            return _with_jacobian(name, value, own, _reverse)(*inputs)
        if rule_of(eqn) == "jvp":
            return _with_jacobian(name, value, own, _forward)(*inputs)
        return value(*inputs)
    one = partial(mended, name=name)
    inner = lambda part: tuple(map(one, part)) if isinstance(part, tuple) else one(part)
    params = {key: inner(eqn.params[key]) for key in _HOLDERS.get(eqn.primitive.name, ())}
    value = lambda *inputs: bind(eqn.replace(params=eqn.params | params), list(inputs))
    if eqn.primitive is primitives.while_p:
        return _with_jacobian(name, value, own, _forward)(*inputs)
    return value(*inputs)


def _callback(name: str, eqn: Any) -> _Flat:
    if eqn.params.get("vmap_method", "") is None:
        eqn = eqn.replace(params=eqn.params | {"vmap_method": "sequential"})
    call = jax.custom_jvp(lambda *inputs: bind(eqn, list(inputs)))

    @partial(call.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[list[Array], list]:
        if any(moving(tangents)):
            raise NoDerivative(
                f"{name} must be differentiable in what it passes to a callback, and a callback "
                "has no derivative. A solve needs that in x and u, in any number that is being "
                "differentiated, and in t if T is free or a time is being differentiated. Give the "
                "callback a rule with jax.custom_jvp, or tabulate it with lqjax.Sampled."
            )
        results = call(*primals)
        return results, list(map(no_tangent, results))

    return call


def _of_moving(own: _Flat, inputs: tuple, mask: list[bool]) -> Callable[[list], list[Array]]:
    return lambda active: pick(own(*put(inputs, active, mask)))


def _forward(own: _Flat, mask: list[bool]) -> _Flat:
    """From the inputs, followed by tangents of those that move, to the results' tangents."""

    def pushed(*both: Array) -> list[Array]:
        at, tangents = both[: len(mask)], list(both[len(mask) :])
        return jax.jvp(_of_moving(own, at, mask), (pick(at, mask),), (tangents,))[1]

    return pushed


def _reverse(own: _Flat, mask: list[bool]) -> _Flat:
    """From the inputs, followed by the results' cotangents, to those of the inputs that move."""

    def pulled(*both: Array) -> list[Array]:
        at, cotangents = both[: len(mask)], list(both[len(mask) :])
        return jax.vjp(_of_moving(own, at, mask), pick(at, mask))[1](cotangents)[0]

    return pulled


def _with_jacobian(name: str, value: _Flat, own: _Flat, mode: Callable) -> _Flat:
    """`value`, with the Jacobian of `own`, which has only this one `mode` of derivative."""
    call = jax.custom_jvp(lambda *inputs: batched_with(inputs, value(*inputs)))

    @partial(call.defjvp, symbolic_zeros=True)
    @lenient
    def _(primals: tuple, tangents: tuple) -> tuple[list[Array], list]:
        results, mask = call(*primals), moving(tangents)
        still = list(map(no_tangent, results))
        if not (any(mask) and pick(results)):
            return results, still
        line = lambda seed: ravel_pytree(_call_mended(name, mode(own, mask), *primals, *seed))[0]
        lines = jax.vmap(line)(_basis(pick(primals, mask) if mode is _forward else pick(results)))
        jacobian, (like, unflatten) = (
            lines.T if mode is _forward else lines,
            ravel_pytree(pick(results)),
        )
        change = jnp.matmul(jacobian, ravel_pytree(pick(tangents, mask))[0], precision="highest")
        return results, put(still, unflatten(change.astype(like.dtype)), floats(results))

    return call


def _basis(like: list[Array]) -> list[Array]:
    flat, unflatten = ravel_pytree(like)
    return jax.vmap(unflatten)(jnp.eye(len(flat), dtype=flat.dtype))
