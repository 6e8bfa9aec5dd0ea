"""Passes that few problems need, and that take long to compile.

Where a result can be read back, a function is first compiled without them, and again with them
only if it reports that it needed one. Under `jit` they must be there from the start.
"""

import contextlib
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from itertools import compress
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.shapes import Flag, Tree
from lqjax.tracing import compilation
from lqjax.tracing.chunks import Call, where_needed
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import Evaluated, with_rules
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import (
    T,
    floats,
    given,
    is_staging,
    is_traced,
    pick,
    put,
    select,
    zeros_like,
)

_complete: ContextVar[bool] = ContextVar("complete", default=True)


class Retry:
    """Leaves the rare passes out until an attempt has needed one."""

    def __init__(self) -> None:
        #: Whether attempts hold them.
        self.complete = is_staging()

    def __call__(self, attempt: Callable[[bool], tuple[T, Flag]]) -> T:
        """The result of `attempt(complete)`, which also says whether it deferred a rare pass."""
        result, deferred = attempt(self.complete)
        if self.complete or _is_false(deferred):
            return result
        self.complete = True
        return attempt(True)[0]


def _is_false(flag: Flag) -> bool:
    """Whether `flag` can be read back, and is false throughout any batch."""
    with contextlib.suppress(jax.errors.ConcretizationTypeError):
        return not (batch_max(flag) if is_traced(flag) else flag)
    return False


class WithRarePasses(Generic[T]):
    """A jitted function that returns its result, and whether it deferred a rare pass."""

    def __init__(self, function: Callable[..., tuple[T, Flag]], static: Sequence[int] = ()) -> None:
        def compiled(complete: bool, *args: Any) -> tuple[T, Flag]:
            token = _complete.set(complete)
            try:
                return function(*args)
            finally:
                _complete.reset(token)

        compiled.__name__ = function.__name__
        #: `attempt(complete, *args)` is one version, for a caller with its own `Retry`.
        self.attempt = compilation.jit(0, *(i + 1 for i in static))(compiled)

    def __call__(self, *args: Any) -> T:
        return Retry()(lambda complete: self.attempt(complete, *args))


def has_rare_passes() -> bool:
    """Whether the function that is being traced holds them."""
    return _complete.get()


def rarely(needed: Flag, function: Callable[[Any], T], args: Tree, otherwise: T) -> tuple[T, Flag]:
    """`function(args)` if `needed`, else `otherwise`; and whether it was needed but left out.

    `function` must not close over a traced value.
    """
    if not has_rare_passes():
        return otherwise, needed
    return on_demand(function, Call(needed, args, otherwise)), jnp.asarray(False)


def on_demand(function: Callable[[Any], T], call: Call) -> T:
    """A branch whose derivative is such a branch too, and so stores nothing when not taken."""
    # Each place that calls it below then shares one trace.
    function = jax.jit(function)

    def value(call: Call, *_: object) -> Evaluated:
        return Evaluated(where_needed(function, rare=True)(call))

    def split(call: Call, mask: Sequence[bool]) -> tuple[Callable, Call]:
        """`function` on its perturbed arguments, and the mask in the form of `call`."""
        flags = jax.tree.unflatten(jax.tree.structure(call), mask)
        moving = jax.tree.leaves(flags.args)
        return lambda args: lambda own: varying(pick(function(put(args, own, moving)))), flags

    def push(call: Call, _: None, mask: Sequence[bool], tangents: list[Array]) -> list[Array]:
        on_floats, flags = split(call, mask)
        moving, d_call = jax.tree.leaves(flags.args), put(zeros_like(call), tangents, mask)

        def jvp(pair: tuple[Tree, list[Array]]) -> list[Array]:
            args, d_args = pair
            return jax.jvp(on_floats(args), (pick(args, moving),), (d_args,))[1]

        pair = (call.args, pick(d_call.args, moving))
        return on_demand(jvp, Call(call.needed, pair, pick(d_call.otherwise)))

    def pull(call: Call, _: None, mask: Sequence[bool], adjoint: list) -> list:
        on_floats, flags = split(call, mask)
        moving = jax.tree.leaves(flags.args)

        def vjp(pair: tuple[Tree, list]) -> list[Array]:
            args, adjoint = pair
            read = lambda own: pick(on_floats(args)(own), given(adjoint))
            return jax.vjp(read, pick(args, moving))[1](jax.tree.leaves(adjoint))[0]

        nothing = zeros_like(pick(call.args, moving))
        d_args = on_demand(vjp, Call(call.needed, (call.args, adjoint), nothing))
        passed_on = select(call.needed, zeros_like(adjoint), adjoint)
        return d_args + list(compress(passed_on, pick(flags.otherwise, floats(call.otherwise))))

    return with_rules(value, push, pull)(call).result
