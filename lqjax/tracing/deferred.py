"""Results that are computed only when they are first read."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from lqjax.shapes import Tree


@jax.tree_util.register_pytree_node_class
class Deferred:
    """A pytree whose one child is the result of `compute`. Flattening or pickling it reads that."""

    def __init__(self, compute: Callable[[], Tree]) -> None:
        self._compute: Callable[[], Tree] | None = compute
        self._x64, self._value = jax.enable_x64.value, None

    @classmethod
    def known(cls, value: Tree) -> "Deferred":
        own = cls.__new__(cls)
        own._compute, own._value = None, value
        return own

    @property
    def value(self) -> Any:
        if (compute := self._compute) is not None:
            # The reader may be tracing. A new thread has no trace, mesh or local setting of JAX.
            pool = ThreadPoolExecutor(1)
            result = pool.submit(jax.enable_x64(self._x64)(compute))
            pool.shutdown(wait=False)
            self._value, self._compute = result.result(), None
        return self._value

    def part(self, index: int) -> Tree:
        return self.value[index]

    def tree_flatten(self) -> tuple[tuple[Tree], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Tree]) -> "Deferred":
        return cls.known(*children)

    def __reduce__(self) -> tuple[Callable, tuple[Tree]]:
        return Deferred.known, (self.value,)
