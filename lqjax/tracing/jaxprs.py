"""Reading JAX's recorded programs: running an operation, and telling when two are the same."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, Primitive, jaxpr_as_fun, jaxprs_in_params, primitives

from lqjax.shapes import Tree
from lqjax.tracing.trees import is_float, pick, put

_CUSTOM = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)
_in_rule: ContextVar[bool] = ContextVar("in_rule", default=False)


class NoDerivative(ValueError):
    """A user's function lacks a derivative that a solve needs."""


def bind(operation: Any, inputs: list[Any]) -> list[Array]:
    primitive = operation.primitive
    result = primitive.bind(*inputs, **primitive.get_bind_params(operation.params))
    return list(result) if primitive.multiple_results else [result]


def traced_once(function: Callable[..., Tree], *args: Tree) -> tuple[Callable[..., list], Tree]:
    """`function` as a program, which returns the leaves of its result; and that result's shapes.

    It takes arguments shaped as `args`, and must not close over a traced value.
    """
    # JAX would reuse an earlier trace of the same function, whatever context it had.
    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return lambda *args: jaxpr_as_fun(program)(*jax.tree.leaves(args)), shapes


def needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on, and those that have effects."""
    return needed_for(jaxpr.eqns, jaxpr.outvars, effects=True)


def needed_for(eqns: Sequence[Any], results: Sequence[Any], effects: bool = False) -> list[Any]:
    live, equations = set(map(id, results)), []
    for eqn in reversed(eqns):
        if (effects and eqn.effects) or not live.isdisjoint(map(id, eqn.outvars)):
            equations.append(eqn)
            live.update(map(id, eqn.invars))
    return equations[::-1]


def leaves_read(function: Callable[[Tree], Tree], argument: Tree) -> tuple[bool, ...]:
    """For each leaf of `argument`, whether the result of `function` may depend on it."""
    jaxpr = opened(jax.make_jaxpr(function)(argument))
    read = {id(atom) for eqn in needed(jaxpr) for atom in eqn.invars} | set(map(id, jaxpr.outvars))
    return tuple(id(atom) in read for atom in jaxpr.invars)


def opened(jaxpr: Any) -> Any:
    """Some versions of JAX wrap a program together with its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def called_by(eqn: Any) -> Any:
    """The program that an operation only calls on its inputs, with any constants; or None."""
    if eqn.primitive in (primitives.jit_p, primitives.remat_p):
        return eqn.params["jaxpr"]
    if "call_jaxpr" in eqn.params:
        return eqn.params["call_jaxpr"]
    if not _is_composite(eqn):
        return None
    traced = jax.jit(lambda *inputs: bind(eqn, list(inputs))).trace(*(a.aval for a in eqn.invars))
    return traced.lojax.jaxpr


def body_of(eqn: Any) -> Any:
    """`called_by`, less its constants."""
    return opened(called_by(eqn))


def evaluate(closed: Any, inputs: Sequence[Any], run: Callable[[Any, list], Sequence]) -> list:
    """The results of a program, each of whose operations is done by `run(eqn, inputs)`."""
    jaxpr, consts = opened(closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    read = lambda atoms: [a.val if isinstance(a, Literal) else values[a] for a in atoms]
    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, run(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def marks_varying(eqn: Any) -> bool:
    """Whether an operation only tells `shard_map` that a value may differ between devices."""
    if "axes" not in eqn.params or not len(eqn.invars) == len(eqn.outvars) == 1:
        return False
    before, after = (atom.aval.manual_axis_type.varying for atom in (*eqn.invars, *eqn.outvars))
    return before < after


def rule_of(eqn: Any) -> str | None:
    """ "jvp" or "vjp", if this calls a function with a custom rule of that kind."""
    name = eqn.primitive.name
    if _is_composite(eqn):
        name = " ".join(type(value).__name__ for value in eqn.params.values()).lower()
    return next((rule for rule in ("vjp", "jvp") if f"custom{rule}" in name.replace("_", "")), None)


def _is_composite(eqn: Any) -> bool:
    """Whether this is one of the opaque operations that newer JAX expands only to compile them."""
    avals = (atom.aval for atom in eqn.invars)
    opaque = not any(hasattr(value, "eqns") for value in jax.tree.leaves(eqn.params))
    return opaque and eqn.primitive.is_high(*avals, **eqn.params)


def nested(equations: Sequence[Any]) -> Iterator[Any]:
    """These equations, and those of all programs inside them."""
    pending, seen = list(equations), set[int]()
    while pending:
        yield (eqn := pending.pop())
        inner = {id(j): j for j in map(opened, jaxprs_in_params(eqn.params))}
        pending += [e for key, j in inner.items() if key not in seen for e in j.eqns]
        seen.update(inner)


def size_of(jaxpr: Any) -> int:
    """The number of operations in a program, at any depth."""
    return sum(1 for _ in nested(opened(jaxpr).eqns))


def calls_lapack(equations: Sequence[Any]) -> bool:
    linalg = {value for value in vars(jax.lax.linalg).values() if isinstance(value, Primitive)}
    return any(eqn.primitive in linalg for eqn in nested(equations))


def is_callback(eqn: Any) -> bool:
    """Whether this operation gets its results from outside JAX."""
    return "vmap_method" in eqn.params or ("callback" in eqn.params and bool(eqn.outvars))


def calls_back(equations: Sequence[Any]) -> bool:
    """Whether one leaves JAX, and so may have no derivative."""
    return any(map(is_callback, nested(equations)))


def key_of(value: Any) -> Hashable:
    """A hashable stand-in that is equal only for values that compute the same thing."""
    if isinstance(value, Literal):
        return value.aval, np.asarray(value.val).tobytes()
    if isinstance(value, dict):
        return tuple((name, key_of(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(key_of, value))
    if hasattr(value, "eqns") and not len(getattr(value, "consts", ())):
        return _jaxpr_key(opened(value))
    return value if isinstance(value, Hashable) else object()


def step_key(eqn: Any, locate: Callable) -> Hashable:
    params = eqn.params
    if eqn.primitive in _CUSTOM or _is_composite(eqn):
        # Each trace wraps the rules anew, so they are known by what they compute.
        params = (body_of(eqn), None if _in_rule.get() else _derivative(eqn))
    return key_of((eqn.primitive, params, locate(eqn.invars)))


def _derivative(eqn: Any) -> Hashable:
    """The key of an operation's first derivative; a unique one if it has none."""
    fixed = eqn.params.get("num_consts", 0)
    mask = [i >= fixed and is_float(atom.aval.dtype) for i, atom in enumerate(eqn.invars)]

    def pulled(*inputs: Array) -> Any:
        function = lambda own: pick(bind(eqn, put(list(inputs), own, mask)))
        results, back = jax.vjp(function, pick(list(inputs), mask))
        return back(results)

    token = _in_rule.set(True)
    try:
        return key_of(jax.make_jaxpr(pulled)(*(atom.aval for atom in eqn.invars)))
    except NoDerivative as refusal:
        return str(refusal)
    except (NotImplementedError, TypeError, ValueError):
        return object()
    finally:
        _in_rule.reset(token)


def _jaxpr_key(jaxpr: Any) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    order = [*inputs, *(out for eqn in jaxpr.eqns for out in eqn.outvars)]
    slots = {id(atom): position for position, atom in enumerate(order)}
    locate = lambda atoms: [slots.get(id(atom), atom) for atom in atoms]
    steps = [step_key(eqn, locate) for eqn in jaxpr.eqns]
    return key_of(([atom.aval for atom in inputs], steps, locate(jaxpr.outvars)))
