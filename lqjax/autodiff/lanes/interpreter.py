"""Runs a jaxpr with the batch last, through its calls, branches and loops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from lqjax.autodiff.hints import BATCH_MAX, TOKEN
from lqjax.autodiff.lanes.rules import RULES, bind, own_rows
from lqjax.shapes import Tree

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}


class _Value(NamedTuple):
    array: Any
    batched: bool


def _inner(closed: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def _loop_parts(eqn: Any) -> tuple[Any, int, slice] | None:
    """A loop's body, and where among the loop's operands those of the body and the carry lie."""
    params = eqn.params
    if eqn.primitive.name == "while":
        first = params["cond_nconsts"]
        return params["body_jaxpr"], first, slice(first + params["body_nconsts"], len(eqn.invars))
    if eqn.primitive.name != "scan":
        return None
    if "num_consts" in params:
        consts, carry = params["num_consts"], params["num_carry"]
    else:
        consts, carry = (len(part) for part in params["ft_in"].unpack()[:2])
    return params["jaxpr"], 0, slice(consts, consts + carry)


class Lanes:
    def __init__(self, size: int) -> None:
        self.size = size
        self._known: dict[Any, list[bool]] = {}

    def spread(self, value: _Value) -> Array:
        if value.batched:
            return value.array
        return jnp.broadcast_to(
            jnp.asarray(value.array)[..., None], (*jnp.shape(value.array), self.size)
        )

    def forced(self, values: Sequence[_Value], flags: Sequence[bool]) -> list[Array]:
        return [self.spread(v) if flag else v.array for v, flag in zip(values, flags, strict=True)]

    def flags(self, closed: Any, given: Sequence[bool]) -> list[bool]:
        """Which results of a jaxpr differ between members, given which operands do."""
        jaxpr, key = _inner(closed)[0], (id(closed), tuple(given))
        if key not in self._known:
            varying = {id(v) for v, flag in zip(jaxpr.invars, given, strict=True) if flag}
            for eqn in jaxpr.eqns:
                results = self._result_flags(eqn, [id(v) in varying for v in eqn.invars])
                varying.update(id(v) for v, flag in zip(eqn.outvars, results, strict=True) if flag)
            self._known[key] = [id(v) in varying for v in jaxpr.outvars]
        return self._known[key]

    def _result_flags(self, eqn: Any, given: list[bool]) -> list[bool]:
        name, count = eqn.primitive.name, len(eqn.outvars)
        # No derivative is taken of what runs here, so a token has nothing to keep in step.
        if not any(given) or eqn.primitive in (BATCH_MAX, TOKEN):
            return [False] * count
        if name in _CALLS:
            return self.flags(eqn.params[_CALLS[name]], given)
        if name == "cond" and not given[0]:
            branches = [self.flags(branch, given[1:]) for branch in eqn.params["branches"]]
            return [any(flags) for flags in zip(*branches, strict=True)]
        if settled := self._loop_flags(eqn, given):
            return settled[1]
        return [True] * count

    def _loop_flags(self, eqn: Any, given: list[bool]) -> tuple[list[bool], list[bool]] | None:
        """The flags of a loop's operands and results; None unless all members loop alike."""
        if (parts := _loop_parts(eqn)) is None:
            return None
        body, first, carried = parts
        while True:
            results, before = self.flags(body, given[first:]), given
            given = list(given)
            given[carried] = [a or b for a, b in zip(given[carried], results, strict=False)]
            if given == before:
                break
        if (
            "cond_jaxpr" in eqn.params
            and self.flags(eqn.params["cond_jaxpr"], given[:first] + given[carried])[0]
        ):
            return None
        return given, given[carried] + results[len(given[carried]) :]

    def run(self, closed: Any, arrays: Sequence[Any], flags: Sequence[bool]) -> list[_Value]:
        jaxpr, consts = _inner(closed)
        values = {id(v): _Value(c, False) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        values.update(zip(map(id, jaxpr.invars), map(_Value, arrays, flags), strict=True))
        read = lambda v: _Value(v.val, False) if isinstance(v, Literal) else values[id(v)]
        for eqn in jaxpr.eqns:
            operands = [read(v) for v in eqn.invars]
            batched = self._result_flags(eqn, [v.batched for v in operands])
            results = self._apply(eqn, operands, batched)
            results = results if eqn.primitive.multiple_results else [results]
            values.update(zip(map(id, eqn.outvars), map(_Value, results, batched), strict=True))
        return [read(v) for v in jaxpr.outvars]

    def _apply(self, eqn: Any, operands: list[_Value], batched: list[bool]) -> Any:
        name, arrays, given = (
            eqn.primitive.name,
            [v.array for v in operands],
            [v.batched for v in operands],
        )
        if not any(given) or eqn.primitive is TOKEN:
            return bind(eqn, *arrays)
        if eqn.primitive is BATCH_MAX:
            return BATCH_MAX.bind(jnp.max(arrays[0], axis=-1))
        if name in RULES:
            return RULES[name](eqn, *map(self.spread, operands))
        if name in _CALLS:
            return self.forced(self.run(eqn.params[_CALLS[name]], arrays, given), batched)
        if name == "cond" and not given[0]:
            branch = lambda closed: (
                lambda: self.forced(self.run(closed, arrays[1:], given[1:]), batched)
            )
            if eqn.params.get("branches_platforms") is None:
                return lax.switch(arrays[0], [branch(closed) for closed in eqn.params["branches"]])
        elif settled := self._loop_flags(eqn, given):
            return self._loop(eqn, self.forced(operands, settled[0]), *settled)
        elif (result := self._window(eqn, operands)) is not None:
            return result
        axes, out_axes = (
            [-1 if flag else None for flag in given],
            [-1 if flag else None for flag in batched],
        )
        one = lambda *a: list(bind(eqn, *a)) if eqn.primitive.multiple_results else bind(eqn, *a)
        return jax.vmap(one, axes, out_axes if eqn.primitive.multiple_results else -1)(*arrays)

    def _loop(self, eqn: Any, arrays: list[Array], given: list[bool], results: list[bool]) -> Any:
        params = eqn.params
        body, first, carried = _loop_parts(eqn)  # type: ignore[misc]
        start, count = carried.start, carried.stop - carried.start
        step = lambda rest: self.forced(
            self.run(body, arrays[first:start] + rest, given[first:]), results
        )
        if eqn.primitive.name == "while":
            test = lambda carry: self.run(
                params["cond_jaxpr"], arrays[:first] + carry, given[:first] + given[start:]
            )
            return lax.while_loop(lambda carry: test(carry)[0].array, step, arrays[start:])

        def scanned(carry: list[Array], row: list[Array]) -> Tree:
            out = step(carry + row)
            return out[:count], out[count:]

        carry, rows = arrays[start : start + count], arrays[start + count :]
        carry, rows = lax.scan(scanned, carry, rows, params["length"], params["reverse"])
        return carry + rows

    def _window(self, eqn: Any, operands: list[_Value]) -> Array | None:
        """Padding, and slices at positions that are the same in all members."""
        name = eqn.primitive.name
        data = {"pad": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}.get(name)
        if data is None:
            return None
        arrays, rest = [self.spread(v) for v in operands[:data]], operands[data:]
        if any(v.batched for v in rest[name != "pad" :]):
            return None
        if name == "pad":
            return lax.pad(arrays[0], rest[0].array, (*eqn.params["padding_config"], (0, 0, 0)))
        starts = [v.array for v in rest] + [jnp.zeros_like(rest[0].array, shape=())]
        if rest[0].batched:
            return own_rows(eqn, arrays, starts)
        if name == "dynamic_slice":
            return bind(eqn, *arrays, *starts, slice_sizes=(*eqn.params["slice_sizes"], self.size))
        return bind(eqn, *arrays, *starts)
