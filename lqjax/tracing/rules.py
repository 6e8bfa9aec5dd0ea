"""Derivative rules that JAX does not offer.

JAX has `custom_jvp` or `custom_vjp`, not both. `with_rules` gives a function both: its JVP binds a
linear primitive whose evaluation is the forward rule and whose transpose is the reverse rule. Both
are ordinary JAX code, so higher derivatives follow from differentiating them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from lqjax.shapes import Flag, Scalar, Tree
from lqjax.tracing.jaxprs import traced_once
from lqjax.tracing.primitives import batch_max, linear_map
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import T, floats, lenient, pick, put
from lqjax.tracing.turns import in_turn


class Evaluated(NamedTuple):
    #: Differentiated in its floating-point leaves.
    result: Tree
    #: Not differentiated.
    findings: Tree = None
    #: What the rules need to know of this evaluation.
    notes: Tree = None


#: (inputs, notes, mask of the perturbed input leaves, tangents or cotangents) -> the other kind.
#: The cotangent of a result that nobody reads is None.
Rule = Callable[[Any, Any, Sequence[bool], list], list]


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


def moving(tangents: Tree) -> list[bool]:
    """For each leaf, whether it has a tangent."""
    return list(map(_moves, jax.tree.leaves(tangents)))


def no_tangent(leaf: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def arrays(tree: T) -> T:
    """JAX may hand a constant flag to a rule as a Python bool, for which ~ is not negation."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, bool) else leaf, tree)


def batched_with(inputs: Tree, results: T) -> T:
    """JAX needs a function and its derivative rule to agree on which results `vmap` batches."""
    token = varying(batch_max(jnp.asarray(True), like=inputs))
    return jax.tree.map(lambda a: lax.select(token, a, a), varying(results))


def compiled_as(wrap: Callable[[Callable], Callable], function: Callable[..., T]) -> Callable:
    """`wrap(function)`, for a `wrap` that changes only how it is compiled, and has no derivative.

    Derivatives are those of `function` itself, which must not close over a traced value.
    """
    return with_tangents(function, wrap, lambda _, push, tangents: push(tangents))


def with_tangents(function: Callable[..., T], wrap: Callable, rule: Callable) -> Callable[..., T]:
    """`wrap(function)`, whose JVP is `rule(args, push, tangents)`.

    `push(tangents)` is that of `function`. Both give the result, and a list of those tangents that
    are not zero.
    """

    def call(*args: Tree) -> T:
        program, shapes = traced_once(function, *args)
        result_of = partial(jax.tree.unflatten, jax.tree.structure(shapes))

        @jax.custom_jvp
        def wrapped(*args: Tree) -> list[Array]:
            return batched_with(args, wrap(program)(*arrays(args)))

        @partial(wrapped.defjvp, symbolic_zeros=True)
        @lenient
        def _(primals: Tree, tangents: Tree) -> tuple[list[Array], list]:
            primals, mask, watch = arrays(primals), moving(tangents), Watch()

            def push(tangents: list[Array]) -> tuple[T, list[Array]]:
                run = lambda active: watch(program(*put(primals, active, mask)))
                leaves, changes = jax.jvp(run, (pick(primals, mask),), (tangents,))
                return result_of(leaves), varying(pick(changes, watch.moved(leaves)))

            result, changes = rule(primals, push, pick(tangents, mask))
            leaves = batched_with(primals, jax.tree.leaves(result))
            return leaves, put(jax.tree.map(no_tangent, leaves), changes, watch.moved(leaves))

        return result_of(wrapped(*args))

    return call


class Watch:
    """Passes leaves on, and notes which have a tangent. For the others a zero is not as good as
    none: it would differentiate whatever is done with them."""

    def __init__(self) -> None:
        self._moved: list[bool] = []

    def __call__(self, leaves: list[Array]) -> list[Array]:
        @jax.custom_jvp
        def watched(leaves: list) -> list:
            return leaves

        @partial(watched.defjvp, symbolic_zeros=True)
        def _(primals: Tree, tangents: Tree) -> tuple[list, list]:
            self._moved = self._moved or moving(tangents)
            return primals[0], tangents[0]

        return watched(leaves)

    def moved(self, leaves: list[Array]) -> list[bool]:
        return self._moved or [False] * len(leaves)


def with_rules(
    value: Callable[[Any, Any, bool], Evaluated], push: Rule, pull: Rule, turns: bool = False
) -> Callable:
    """Make `value(inputs, context, differentiated)` a function of `inputs` and `context`.

    `push` maps tangents of the perturbed inputs to those of the result, and `pull` is its
    transpose; both sides are flat lists. None of the three may close over a traced value. With
    `turns`, the members of a batch of `inputs` run all three in turn.
    """

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    @lenient
    def function(differentiated: bool, inputs: Tree, context: Tree) -> Evaluated:
        evaluate = lambda inputs, context: value(inputs, context, differentiated)
        out = (in_turn(jax.jit(evaluate)) if turns else evaluate)(*arrays((inputs, context)))
        result = put(out.result, batched_with(inputs, pick(out.result)))
        return Evaluated(result, out.findings, out.notes if differentiated else None)

    @partial(function.defjvp, symbolic_zeros=True)
    def _(differentiated: bool, primals: Tree, tangents: Tree) -> tuple[Evaluated, Evaluated]:
        out, mask = function(True, *primals), moving(tangents[0])
        known, structure = jax.tree.flatten((primals[0], out.notes))
        out = out if differentiated else out._replace(notes=None)
        still = jax.tree.map(no_tangent, out)
        if not any(mask):
            return out, still

        @lenient
        def apply(rule: Rule, known: list[Array], linear: list[Array]) -> list[Array]:
            inputs, notes = arrays(jax.tree.unflatten(structure, known))
            return varying(rule(inputs, notes, mask, linear))

        def linear(rule: Rule) -> Callable:
            apart = partial(in_turn, needs_turns=lambda known, _: known)
            return compiled_as(apart, partial(apply, rule)) if turns else partial(apply, rule)

        rules = linear(push), linear(pull)
        moved = linear_map(*rules, known, varying(pick(tangents[0], mask)), pick(out.result))
        return out, still._replace(result=put(still.result, moved, floats(out.result)))

    return lambda inputs, context=None: function(False, *varying((inputs, context)))


def known_as(value: T, function: Callable[[Any], T], args: Tree) -> T:
    """`function(args)`, which is already known to be `value`. Only a derivative evaluates it."""

    @jax.custom_jvp
    def known(value: T, args: Tree) -> T:
        return batched_with(args, value)

    @partial(known.defjvp, symbolic_zeros=True)
    @lenient
    def _(primals: Tree, tangents: Tree) -> tuple[T, T]:
        args, mask = primals[1], moving(tangents[1])
        moved = lambda active: function(arrays(put(args, active, mask)))
        return known(*primals), jax.jvp(moved, (pick(args, mask),), (pick(tangents[1], mask),))[1]

    return known(value, args)


@jax.custom_jvp
def is_perturbed(value: Array) -> Flag:
    """Whether a derivative is being taken with respect to something `value` depends on."""
    return jnp.asarray(False)


@partial(is_perturbed.defjvp, symbolic_zeros=True)
def _is_perturbed_rule(primals: Tree, tangents: Tree) -> tuple[Flag, Any]:
    answer = jnp.asarray(_moves(tangents[0]))
    return answer, no_tangent(answer)


@jax.custom_jvp
def anchored(t: Scalar, sources: Tree) -> Scalar:
    """A time that depends on `sources` alone, and so has no derivative unless they have.

    A loop gives every number it carries a tangent. Even a zero one would differentiate each
    coefficient in time, which need not be possible.
    """
    return t


@partial(anchored.defjvp, symbolic_zeros=True)
def _anchored_rule(primals: Tree, tangents: Tree) -> tuple[Scalar, Any]:
    t = anchored(*primals)
    return t, tangents[0] if any(moving(tangents[1])) else no_tangent(t)
