"""Give one function both a forward-mode and a reverse-mode rule.

JAX offers `custom_jvp` or `custom_vjp`, not both. Here the JVP rule binds a linear primitive
whose evaluation is the forward rule and whose transpose is the reverse rule. Both rules are
ordinary JAX code, so higher derivatives follow from differentiating them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lqjax.shapes import Flag, Tree
from lqjax.tracing.primitives import batched_with
from lqjax.tracing.trees import pick, put

#: (inputs, aux, mask of the perturbed input leaves, tangents or cotangents) -> the other kind.
Rule = Callable[[Tree, Tree, Sequence[bool], Tree], Tree]

_linear = Primitive("lqjax_linear_map")
_linear.multiple_results = True


def _evaluate(*args: Array, forward: Any, known: int, **_: Any) -> list[Array]:
    return forward(list(args[:known]), list(args[known:]))


def _abstract(*_: Any, shapes: tuple[Any, ...], **__: Any) -> list[Any]:
    return [jax.core.ShapedArray(shape, dtype) for shape, dtype in shapes]


def _transpose(cotangents: Any, *args: Any, backward: Any, known: int, **_: Any) -> list[Any]:
    pulled = backward(list(args[:known]), [ad.instantiate_zeros(c) for c in cotangents])
    linear = zip(args[known:], pulled, strict=True)
    return [None] * known + [c if ad.is_undefined_primal(a) else None for a, c in linear]


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    mask = [not isinstance(t, ad.Zero) for t in tangents]
    moved = [t for t, m in zip(tangents, mask, strict=True) if m]

    def evaluate(active: list[Array]) -> list[Array]:
        return _evaluate(*put(list(primals), active, mask), **params)

    return jax.jvp(evaluate, (pick(list(primals), mask),), (moved,))


def _batch(args: Any, axes: Any, *, forward: Any, backward: Any, known: int, shapes: Any) -> Any:
    size = next(a.shape[i] for a, i in zip(args, axes, strict=True) if i is not None)
    linear = [
        jnp.broadcast_to(a, (size, *a.shape)) if i is None else jnp.moveaxis(a, i, 0)
        for a, i in zip(args[known:], axes[known:], strict=True)
    ]
    mapped = partial(jax.vmap, in_axes=(list(axes[:known]), 0), axis_size=size)
    out = _linear.bind(
        *args[:known],
        *linear,
        forward=mapped(forward),
        backward=mapped(backward),
        known=known,
        shapes=tuple(((size, *shape), dtype) for shape, dtype in shapes),
    )
    return out, [0] * len(out)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(_abstract)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _jvp
batching.primitive_batchers[_linear] = _batch


def _no_tangent(leaf: Array) -> Any:
    dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else jax.dtypes.float0
    return SymbolicZero(jax.core.ShapedArray(np.shape(leaf), dtype))


def _arrays(tree: Tree) -> Tree:
    """JAX may hand a constant flag to a rule as a Python bool, for which ~ is not negation."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, bool) else leaf, tree)


def _bound(
    rule: Rule, structure: Any, known: list[Array], mask: Sequence[bool], linear: Tree
) -> Tree:
    inputs, aux = _arrays(jax.tree.unflatten(structure, known))
    return rule(inputs, aux, mask, linear)


def with_rules(value: Callable[[Tree], tuple[Tree, Tree]], push: Rule, pull: Rule) -> Any:
    """Make `value(inputs) -> (out, aux)` differentiable in the floating-point leaves of `out`.

    `push` maps tangents of the perturbed inputs to those of `out`, and `pull` is its transpose;
    both sides are flat lists. None of the three may close over a traced value.
    """

    @jax.custom_jvp
    def function(inputs: Tree) -> tuple[Tree, Tree]:
        out, aux = value(_arrays(inputs))
        return put(out, batched_with(inputs, pick(out))), aux

    def rule(primals: tuple[Tree], tangents: tuple[Tree]) -> Any:
        out, aux = function(*primals)
        mask = [not isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents)]
        known, structure = jax.tree.flatten((primals[0], aux))
        moved = _linear.bind(
            *known,
            *pick(tangents, mask),
            forward=lambda res, t: _bound(push, structure, res, mask, t),
            backward=lambda res, c: _bound(pull, structure, res, mask, c),
            known=len(known),
            shapes=tuple((leaf.shape, leaf.dtype) for leaf in pick(out)),
        )
        still_out, still_aux = jax.tree.map(_no_tangent, (out, aux))
        floats = [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(out)]
        return (out, aux), (put(still_out, moved, floats), still_aux)

    function.defjvp(rule, symbolic_zeros=True)
    return function


@jax.custom_jvp
def is_perturbed(value: Array) -> Flag:
    """Whether a derivative is being taken with respect to something `value` depends on."""
    return jnp.asarray(False)


@partial(is_perturbed.defjvp, symbolic_zeros=True)
def _is_perturbed_rule(primals: Any, tangents: Any) -> Any:
    answer = jnp.asarray(not isinstance(tangents[0], SymbolicZero))
    return answer, _no_tangent(answer)


@jax.custom_jvp
def void_unless(ok: Flag, results: Tree, inputs: Tree) -> Tree:
    """`results` if `ok`; otherwise NaN, with a NaN derivative with respect to all of `inputs`."""
    return jax.tree.map(lambda a: jnp.where(ok, a, jnp.nan), batched_with(inputs, results))


@partial(void_unless.defjvp, symbolic_zeros=True)
def _void_rule(primals: Any, tangents: Any) -> Any:
    ok = primals[0]
    moved = [t for t in jax.tree.leaves(tangents[2]) if not isinstance(t, SymbolicZero)]
    total = sum(jnp.sum(t) for t in moved)

    def spoil(result: Array, tangent: Any) -> Array:
        poison = jnp.where(ok, 0, jnp.nan).astype(result.dtype) * total
        poison = jnp.broadcast_to(poison, result.shape).astype(result.dtype)
        return poison if isinstance(tangent, SymbolicZero) else tangent + poison

    return void_unless(*primals), jax.tree.map(spoil, primals[1], tangents[1])
