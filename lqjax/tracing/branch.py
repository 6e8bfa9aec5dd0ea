"""A costly branch that only the batch members who need it pay for, in time and in memory."""

import contextlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Flag, Tree
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import with_rules
from lqjax.tracing.trees import is_staging, is_traced, pick, put, zeros_like


def if_careful(
    careful: bool, needed: Flag, function: Callable[[Tree], Tree], args: Tree, like: Tree
) -> tuple[Tree, Flag]:
    """`on_demand`, compiled only if `careful`; and whether it was needed but left out."""
    if careful:
        return on_demand(needed, function, args, like), jnp.asarray(False)
    return zeros_like(like), needed


def on_demand(needed: Flag, function: Callable[[Tree], Tree], args: Tree, like: Tree) -> Tree:
    """`function(args)` if `needed`, else zeros shaped as `like`.

    Under `vmap` the members that need it run one after another. `function` must not close over
    a traced value.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), like)

    def value(inputs: Tree) -> tuple[Tree, None]:
        needed, args = inputs

        @jax.custom_batching.sequential_vmap
        def member(needed: Flag, args: Tree) -> Tree:
            return lax.cond(needed, function, lambda _: zeros_like(shapes), args)

        return lax.cond(batch_max(needed), member, lambda *_: zeros_like(shapes), *inputs), None

    def on_floats(args: Tree, mask: Sequence[bool]) -> Callable:
        return lambda active: pick(function(put(args, active, mask[1:])))

    def push(inputs: Tree, _: None, mask: Sequence[bool], tangents: list[Array]) -> list[Array]:
        def jvp(pair: Tree) -> list[Array]:
            return jax.jvp(on_floats(pair[0], mask), (pick(pair[0], mask[1:]),), (pair[1],))[1]

        return on_demand(inputs[0], jvp, (inputs[1], tangents), pick(shapes))

    def pull(inputs: Tree, _: None, mask: Sequence[bool], cotangents: list[Array]) -> list[Array]:
        def vjp(pair: Tree) -> list[Array]:
            return jax.vjp(on_floats(pair[0], mask), pick(pair[0], mask[1:]))[1](pair[1])[0]

        return on_demand(inputs[0], vjp, (inputs[1], cotangents), pick(inputs, mask))

    return with_rules(value, push, pull)((needed, args))[0]


def with_care(run: Callable[[bool], tuple[Tree, Flag]]) -> Tree:
    """The result of `run(careful)`, which also says whether it left out a pass it needed.

    Rare passes take long to compile. Where the answer can be read back, they are compiled only
    once a problem needs them; under `jit` they must be there from the start.
    """
    if not is_staging():
        result, deferred = run(False)
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            if not (batch_max(deferred) if is_traced(deferred) else deferred):
                return result
    return run(True)[0]
