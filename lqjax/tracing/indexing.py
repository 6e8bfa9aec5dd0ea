"""Entries of a vector, read so that their derivatives are cheap.

The transpose of x[i] is a whole vector that is zero but for one entry, and a Hessian has a matrix
for each. That of one split into all entries only joins them, and is three times as fast for four
cars. It takes more kernels, so short vectors are left alone.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from jax import Array, lax
from jax.extend.core import primitives

_SHORT = 4


class _Part(NamedTuple):
    """A stretch of a vector. It is held, so that its identity stays its own."""

    value: Array
    entries: Callable[[], Sequence[Array]]
    offset: int


class Indexing:
    """Runs operations, and takes entries of the `vectors` and their slices from one split."""

    def __init__(self, vectors: Sequence[Array], run: Callable[[Any, list], list[Array]]) -> None:
        split = lambda vector: cache(partial(lax.split, vector, [1] * len(vector)))
        self._parts = {id(v): _Part(v, split(v), 0) for v in vectors if len(v) > _SHORT}
        self._run = run

    def __call__(self, operation: Any, inputs: list[Any]) -> list[Array]:
        part = self._parts.get(id(inputs[0])) if operation.primitive is primitives.slice_p else None
        if part is None or operation.params["strides"] not in (None, (1,)):
            return self._run(operation, inputs)
        start = part.offset + operation.params["start_indices"][0]
        if operation.outvars[0].aval.size == 1:
            return [part.entries()[start]]
        (value,) = self._run(operation, inputs)
        self._parts[id(value)] = _Part(value, part.entries, start)
        return [value]
