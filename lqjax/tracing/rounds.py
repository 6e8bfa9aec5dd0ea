"""A loop that repeats an attempt until a review is content, differentiated in its last round."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.shapes import Flag, Tree
from lqjax.tracing.flow import while_loop
from lqjax.tracing.jaxprs import traced_once
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import Watch, arrays, moving, no_tangent
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import blank_like, lenient, pick, put


class Verdict(NamedTuple):
    """Whether to start over, the settings for that, and the review with its findings.

    In a batch, a member that is content repeats its last round, and must then find the same.
    """

    again: Flag
    settings: Any
    review: Any


def in_rounds(
    attempt: Callable[[Any, Any], Tree], inputs: Tree, settings: Tree, review: Any
) -> tuple[Any, Verdict]:
    """The last `attempt(inputs, settings)`, and the `review(inputs, settings, result)` of it.

    `review` is a pytree. Only `inputs` are differentiated.
    """
    first = Verdict(jnp.asarray(True), *lax.stop_gradient((settings, review)))
    return _rounds(attempt, lambda result: result, *varying((inputs, first)))


def _rounds(attempt: Callable, shown: Callable, inputs: Tree, first: Verdict) -> tuple:
    """The review sees `shown(result)`."""
    program, shapes = traced_once(attempt, inputs, first.settings)
    result_of = lambda leaves: shown(jax.tree.unflatten(jax.tree.structure(shapes), leaves))

    @jax.custom_jvp
    @lenient
    def run(inputs: Tree, first: Verdict) -> tuple[list[Array], Verdict]:
        inputs, first = arrays((inputs, first))

        def another(last: tuple[list[Array], Verdict]) -> tuple[list[Array], Verdict]:
            _, settings, review = last[1]
            leaves = program(inputs, settings)
            return leaves, review(inputs, settings, result_of(leaves))

        blank = blank_like(jax.tree.leaves(shapes))
        return while_loop(lambda last: batch_max(last[1].again), another, (blank, first))

    @partial(run.defjvp, symbolic_zeros=True)
    @lenient
    def _(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        mask, watch = moving(tangents[0]), Watch()

        def linearised(inputs: Tree, settings: Tree) -> tuple[list[Array], Callable]:
            """Each round keeps what its derivative would need, so that none is repeated for it."""
            both = lambda leaves: (pick(leaves, watch.moved(leaves)), leaves)
            moved = lambda active: both(watch(program(put(inputs, active, mask), settings)))
            _, push, leaves = jax.linearize(moved, pick(inputs, mask), has_aux=True)
            return leaves, push

        (leaves, push), verdict = _rounds(linearised, lambda r: result_of(r[0]), *arrays(primals))
        still, no_verdict = jax.tree.map(no_tangent, (leaves, verdict))
        moved = put(still, push(pick(tangents[0], mask)), watch.moved(leaves))
        return (leaves, verdict), (moved, no_verdict)

    leaves, verdict = run(inputs, first)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), verdict
