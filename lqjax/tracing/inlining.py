"""A recorded program as one straight list of operations, so that each of them can be read."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import primitives

from lqjax.tracing.jaxprs import bind, called_by, evaluate, marks_varying, opened, size_of
from lqjax.tracing.smoothness import is_logaddexp

# A loop is written out only if that takes no more operations than this.
_LONGEST_LOOP = 4096


def inlined(run: Callable[[list, Callable], list[Array]], inputs: Sequence[Any]) -> Any:
    """The program of `run(inputs, do_operation)`, without calls, branches or short loops."""
    with jax.numpy_dtype_promotion("standard"):
        return jax.make_jaxpr(lambda *inputs: run(list(inputs), _inline))(*inputs)


def _inline(eqn: Any, inputs: list[Any]) -> list[Array]:
    if marks_varying(eqn):
        return inputs
    if (body := called_by(eqn)) is not None and not is_logaddexp(opened(body)):
        return evaluate(body, inputs, _inline)
    if eqn.primitive is primitives.cond_p:
        each = [evaluate(branch, inputs[1:], _inline) for branch in eqn.params["branches"]]
        index = inputs[0] if len(each) > 1 else jnp.int32(0)
        return [lax.select_n(index, *cases) for cases in zip(*each, strict=True)]
    if eqn.primitive is primitives.scan_p:
        steps = eqn.params["length"]
        if 0 < steps * size_of(eqn.params["jaxpr"]) <= _LONGEST_LOOP:
            return _unrolled(eqn, inputs)
    return bind(eqn, inputs)


def _unrolled(scan: Any, inputs: list[Any]) -> list[Array]:
    body = scan.params["jaxpr"]
    # What is scanned over has one axis more outside the loop than inside it.
    whole = lambda outer, inner: [
        a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True)
    ]
    given = sum(whole(scan.invars, opened(body).invars))
    carried = sum(whole(scan.outvars, opened(body).outvars))
    fixed, carry, rows = inputs[: given - carried], inputs[given - carried : given], {}
    for k in range(scan.params["length"])[:: -1 if scan.params["reverse"] else 1]:
        row = [lax.index_in_dim(a, k, keepdims=False) for a in inputs[given:]]
        results = evaluate(body, [*fixed, *carry, *row], _inline)
        carry, rows[k] = results[:carried], results[carried:]
    columns = zip(*(rows[k] for k in sorted(rows)), strict=True)
    return [*carry, *map(jnp.stack, columns)]
