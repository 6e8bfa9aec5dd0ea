"""All of lqjax's JAX primitives. Each does something that public JAX cannot.

- `settle` stops XLA on the CPU from repeating a value's work in every kernel that reads it.
- `small_product` is one fused kernel, as are its derivatives: three times a library call's speed.
- `batch_max` keeps a loop or branch under `vmap` a loop or branch.
- `linear_map` lets a while loop have both a forward-mode and a reverse-mode rule.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lqjax.shapes import Matrices, Tree
from lqjax.tracing.lowering import (
    LONG_PRODUCT,
    SHORT,
    SMALL,
    product_anywhere,
    product_on_cpu,
    settle_on_cpu,
)
from lqjax.tracing.sharding import varying
from lqjax.tracing.trees import T, is_float, pick, put

Axes = Sequence[int | None]
#: (known values, linear values) -> linear values. A cotangent that is zero may be None.
Linear = Callable[[list[Array], list], list]

_hot: ContextVar[bool] = ContextVar("hot", default=False)


def _batch_first(args: Sequence[Array], axes: Axes) -> list[Array]:
    """`args` with a leading batch axis each, sharded as that of the batched ones."""
    return jax.vmap(lambda args: args, (list(axes),))(list(args))


def _define_batching(primitive: Primitive, rule: Callable) -> None:
    """`rule` is called only if an argument is batched."""

    def batched(_: Any, args: Sequence[Array], axes: Axes, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(args, axes, **params)
        out = primitive.bind(*args, **params)
        return out, [None] * len(out) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


_settle = Primitive("lqjax_settle")
_settle.def_impl(lambda a, **_: a)
_settle.def_abstract_eval(lambda a, **_: a)
ad.deflinear2(_settle, lambda cotangent, _, apart: [_settle.bind(cotangent, apart=apart)])
batching.defvectorized(_settle)
mlir.register_lowering(_settle, lambda _, a, **__: [a])
mlir.register_lowering(
    _settle, mlir.lower_fun(settle_on_cpu, multiple_results=False), platform="cpu"
)


def settle(tree: T, apart: bool = False) -> T:
    """`tree`, computed once; if `apart`, in kernels of its own even where it has one reader."""
    return jax.tree.map(lambda a: _settle.bind(a, apart=apart) if is_float(a) else a, tree)


@contextmanager
def innermost() -> Iterator[None]:
    """Marks the products traced inside as those of an innermost loop. It changes no result."""
    token = _hot.set(True)
    try:
        yield
    finally:
        _hot.reset(token)


def small_product(a: Matrices, b: Matrices, settled: bool = False) -> Matrices:
    """a @ b, as sums of entrywise products; if `settled`, computed once."""
    return _bind_product(a, b, settled=settled, hot=_hot.get())


def _bind_product(a: Matrices, b: Matrices, **params: bool) -> Matrices:
    batch, dtype = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), jnp.result_type(a, b)
    if not a.shape[-1]:
        return jnp.zeros((*batch, a.shape[-2], b.shape[-1]), dtype)

    def spread(m: Matrices) -> Matrices:
        m = m if m.dtype == dtype else m.astype(dtype)
        return m if m.shape[:-2] == batch else jnp.broadcast_to(m, batch + m.shape[-2:])

    return _product.bind(*varying((spread(a), spread(b))), **params)


def _batch_product(args: Sequence[Array], axes: Axes, **params: bool) -> tuple[Array, int]:
    a, b = args
    if axes[0] is None and _is_large(a, jnp.moveaxis(b, axes[1] or 0, 0)):
        return jax.vmap(partial(jnp.matmul, a, precision=lax.Precision.HIGHEST), axes[1])(b), 0
    a, b = _batch_first(args, axes)
    return _bind_product(a, b, **params), 0


def _is_large(a: Matrices, batch: Matrices) -> bool:
    """Whether one matrix times a batch is best taken as a single large product."""
    if batch.shape[-1] == 1 and a.shape[-2] > SHORT // 2:
        return True
    return max(a.shape[-2:]) > SHORT and a.shape[-2] * batch.size >= SMALL * LONG_PRODUCT


_product = Primitive("lqjax_product")
_product.def_impl(jax.jit(product_anywhere, static_argnames=("settled", "hot")))
_product.def_abstract_eval(lambda a, b, **_: a.update(shape=(*a.shape[:-1], b.shape[-1])))
mlir.register_lowering(_product, mlir.lower_fun(product_anywhere, multiple_results=False))
mlir.register_lowering(
    _product, mlir.lower_fun(product_on_cpu, multiple_results=False), platform="cpu"
)
ad.defbilinear(
    _product,
    lambda c, _, b, **params: _bind_product(c, b.mT, **params),
    lambda c, a, _, **params: _bind_product(a.mT, c, **params),
)
_define_batching(_product, _batch_product)


def batch_max(value: Array, like: Tree = None) -> Array:
    """The largest non-negative `value` in any enclosing `vmap`. It has no derivative.

    On a batched condition JAX would run both sides of a branch, and copy a loop's whole carry in
    every iteration. Where a leaf of `like` is batched, the result is too: each member's own value.
    """
    return _batch_max.bind(jnp.asarray(value), *jax.tree.leaves(like))


def _batch_batch_max(args: Sequence[Array], axes: Axes) -> tuple[Array, int | None]:
    apart = next((i for i, axis in enumerate(axes) if i and axis is not None), None)
    if apart is None:
        return batch_max(jnp.max(args[0], axes[0], initial=args[0].dtype.type(0)), args[1:]), None
    own, _ = _batch_first((args[0], args[apart]), (axes[0], axes[apart]))
    return batch_max(own, args[1:]), 0


_batch_max = Primitive("lqjax_batch_max")
_batch_max.def_impl(lambda value, *_: value)
_batch_max.def_abstract_eval(lambda value, *_: value)
mlir.register_lowering(_batch_max, lambda _, value, *__: [value])
_define_batching(_batch_max, _batch_batch_max)
ad.primitive_jvps[_batch_max] = lambda args, _: (
    _batch_max.bind(*args),
    ad.Zero(jax.typeof(args[0]).to_tangent_aval()),
)


def linear_map(
    forward: Linear, backward: Linear, known: list[Array], linear: list[Array], like: list[Array]
) -> list[Array]:
    """`forward(known, linear)`, with the transpose `backward` and results shaped as `like`."""
    types = tuple(jax.typeof(a).update(weak_type=False) for a in like)
    return _linear.bind(
        *known, *linear, forward=forward, backward=backward, known=len(known), types=types
    )


def _evaluate(*args: Array, forward: Linear, known: int, **_: Any) -> list[Array]:
    return forward(list(args[:known]), list(args[known:]))


def _transpose(cotangents: Any, *args: Any, backward: Linear, known: int, **_: Any) -> list[Any]:
    cotangents = [None if type(c) is ad.Zero else c for c in cotangents]
    if not jax.tree.leaves(cotangents):
        return [None] * len(args)
    pulled = backward(list(args[:known]), cotangents)
    linear = zip(args[known:], pulled, strict=True)
    return [None] * known + [c if ad.is_undefined_primal(a) else None for a, c in linear]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    mask = [not isinstance(t, ad.Zero) for t in tangents]
    moved = [t for t, m in zip(tangents, mask, strict=True) if m]
    evaluate = lambda active: _evaluate(*put(list(primals), active, mask), **params)
    return jax.jvp(evaluate, (pick(list(primals), mask),), (moved,))


def _batch_linear(
    args: Sequence[Array], axes: Axes, *, forward: Linear, backward: Linear, known: int, types: Any
) -> tuple[list[Array], list[int]]:
    linear = _batch_first(args, axes)[known:]
    size, sharding = len(linear[0]), jax.typeof(linear[0]).sharding
    spec = lambda a: jax.P(sharding.spec[0], *a.sharding.spec)
    grown = lambda a: a.update(shape=(size, *a.shape), sharding=sharding.update(spec=spec(a)))
    mapped = partial(jax.vmap, in_axes=(list(axes[:known]), 0))
    rules = dict(forward=mapped(forward), backward=mapped(backward))
    out = _linear.bind(*args[:known], *linear, **rules, known=known, types=tuple(map(grown, types)))
    return out, [0] * len(out)


_linear = Primitive("lqjax_linear_map")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _jvp
_define_batching(_linear, _batch_linear)
