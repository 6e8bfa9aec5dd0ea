"""A mesh of steps. Its arrays have a fixed size, but its loops visit only the steps in use."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.scheme.tableau import Scheme
from lqjax.linalg.entries import largest, rank, running_sum, total
from lqjax.shapes import Count, Times, Tree
from lqjax.tracing.flow import fori_loop, given_any, scan
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import T, entry, select, take, zeros_like

#: So many steps are evaluated at once. A mesh has room for a multiple of it.
BLOCK = 8
# So many entries, a quarter of a megabyte, take longer than it does to start a few kernels.
_LARGE = 2**15


class Mesh(NamedTuple):
    #: The ends of the steps, as fractions of the horizon. Those not in use are 1.
    edges: Times
    steps: Count
    scheme: Scheme

    @classmethod
    def even(cls, count: Count | int, capacity: int, dtype: np.dtype, scheme: Scheme) -> "Mesh":
        count = jnp.asarray(count, jnp.int32)
        edges = jnp.arange(capacity + 1, dtype=dtype) / count.astype(dtype)
        return cls(jnp.minimum(edges, 1), count, scheme)

    @property
    def capacity(self) -> int:
        return len(self.edges) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """That of a number at each stage."""
        return self.capacity, self.scheme.stages

    @property
    def used(self) -> Array:
        return self.steps > np.arange(self.capacity)

    @property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def weights(self) -> Array:
        """Those of the quadrature, at the stages."""
        return self.widths[:, None] * self.scheme.weights.astype(self.edges.dtype)

    def points(self, nodes: np.ndarray | None = None) -> Array:
        """These fractions of each step, or its stages. None passes its end, where a jump may be."""
        nodes = self.scheme.nodes if nodes is None else nodes
        return self.edges[1:, None] - self.widths[:, None] * (1 - nodes).astype(self.edges.dtype)

    def table_points(self) -> Array:
        """The start and the stages of each step."""
        return self.points(self.scheme.with_start)

    def mean(self, stages: Array) -> Array:
        """The average magnitude over time of each entry of an array at the stages."""
        return total(jnp.expand_dims(self.weights, range(2, stages.ndim)) * jnp.abs(stages), (0, 1))

    def last(self, stack: Array) -> Array:
        """The entry of the last stage of the last step."""
        return entry(stack, self.steps - 1)[-1]

    def only_used(self, stack: Array) -> Array:
        used = lax.broadcasted_iota(jnp.int32, stack.shape, 0) < self.steps
        return lax.select(used, stack, lax.full_like(stack, 0))

    def locate(self, fraction: Array) -> tuple[Array, Array]:
        """The step that holds each fraction of the horizon, and the fraction of that step."""
        found = rank(self.edges[1:], jnp.asarray(fraction))
        step = jnp.minimum(found, self.steps - 1)
        early, late = self.edges[step], self.edges[step + 1]
        return step, (fraction - early) / (late - early)

    def halved(self) -> "Mesh":
        early = self.edges[: self.capacity // 2]
        middles = (early + self.edges[1 : self.capacity // 2 + 1]) / 2
        edges = jnp.append(jnp.stack([early, middles], axis=1).ravel(), self.edges[-1])
        return Mesh(edges, 2 * self.steps, self.scheme)

    def paired(self) -> "Mesh":
        """The mesh that was `halved`."""
        edges = jnp.pad(self.edges[::2], (0, self.capacity // 2), constant_values=1)
        return Mesh(edges, self.steps // 2, self.scheme)

    def divided(self, pieces: Array, count: Count, capacity: int) -> "Mesh":
        """`count` steps, spread so that each old one holds its share of all `pieces`.

        Whole pieces that sum to `count` keep every edge.
        """
        pieces = self.only_used(pieces)
        after, index = running_sum(pieces), np.arange(capacity + 1, dtype=np.int32)
        place = after[-1] * index / count
        step = jnp.minimum(rank(after, place, "right"), self.steps - 1)
        theta = 1 - (after[step] - place) / pieces[step]
        edges = self.edges[step] + jnp.where(index > 0, theta, 0) * self.widths[step]
        return Mesh(jnp.where(index < count, edges, 1), count, self.scheme)

    def _blocks(self, size: int = BLOCK) -> Count:
        return batch_max(lax.div(self.steps + size - 1, jnp.int32(size)))

    def _blank(self, row: T) -> T:
        return jax.tree.map(lambda a: jnp.zeros((self.capacity, *a.shape), a.dtype), row)

    def map(self, function: Callable[..., T], *stacks: Tree, into: T | None = None) -> T:
        """`vmap` over the steps in use, a block at a time. Other results are zero.

        They overwrite `into`, the results of an earlier call, which saves clearing all the room.
        """
        function = jax.jit(function)
        shapes = function.eval_shape(*take(stacks, 0))
        results, size = self._blank(shapes) if into is None else into, _block_on_cpu(shapes)
        filled = partial(self._filled, function, stacks)
        if size == BLOCK:
            return filled(BLOCK, results)
        sized = dict(cpu=partial(filled, size), default=partial(filled, BLOCK))
        return lax.platform_dependent(results, **sized)

    def _filled(self, function: Callable[..., T], stacks: Tree, size: int, results: T) -> T:
        # Under `vmap` even a lone step's slices would become gathers.
        alone = lambda *block: take(function(*take(block, 0)), None)
        on_block = jax.vmap(function) if size > 1 else alone

        def fill(block: Count, results: T) -> T:
            at: Any = dict(start_index=block * size, axis=0, allow_negative_indices=False)
            part = self._replace(edges=self.edges[: size + 1], steps=self.steps - block * size)
            write = lambda stack, found: lax.dynamic_update_slice_in_dim(
                stack, part.only_used(found), **at
            )
            return jax.tree.map(write, results, on_block(*_block(stacks, block, size)))

        return fori_loop(self._blocks(size), fill, results)

    def apply(self, function: Callable[..., T], *stacks: Array) -> T:
        """`map`, for a product of stacks. It must give zero for the steps not in use."""
        if max(stack.size for stack in stacks) <= _LARGE:
            return function(*stacks)
        return self.map(function, *stacks)

    def peak(self, stages: Array) -> Array:
        """The largest magnitude over time of each entry of a result of `map`."""
        if stages.size <= _LARGE:
            return largest(stages, (0, 1))
        higher = lambda block, top: jnp.maximum(top, largest(_block(stages, block), (0, 1)))
        return fori_loop(self._blocks(), higher, jnp.zeros_like(stages[0, 0]))

    def sweep(
        self, step: Callable, carry: T, stacks: Tree, reverse: bool = False, into: Tree = None
    ) -> tuple[T, Any]:
        """`scan` over the steps in use. It has no derivative."""
        step, count = jax.jit(step), batch_max(self.steps)
        shapes = step.eval_shape(carry, take(stacks, 0))[1]

        def advance(i: Count, state: tuple[T, Tree]) -> tuple[T, Tree]:
            (carry, results), k = state, count - 1 - i if reverse else i
            moved, row = step(carry, jax.tree.map(lambda stack: entry(stack, k), stacks))
            write = lambda stack, part: lax.dynamic_update_index_in_dim(
                stack, part, k, 0, allow_negative_indices=False
            )
            # Past a member's own steps a row may be NaN, which no zero cotangent would cancel.
            moved, row = select(given_any(k < self.steps), (moved, row), (carry, zeros_like(row)))
            return moved, jax.tree.map(write, results, row)

        return fori_loop(count, advance, (carry, self._blank(shapes) if into is None else into))

    def differentiable(self) -> "Mesh":
        return _WholeMesh(*self)


class _WholeMesh(Mesh):
    """Its loops have derivatives, for the work of all the room."""

    def map(self, function: Callable[..., T], *stacks: Tree, into: T | None = None) -> T:
        return jax.tree.map(self.only_used, jax.vmap(function)(*stacks))

    def sweep(
        self, step: Callable, carry: T, stacks: Tree, reverse: bool = False, into: Tree = None
    ) -> tuple[T, Any]:
        def advance(carry: T, row: tuple[Array, Tree]) -> tuple[T, Tree]:
            moved, results = step(carry, row[1])
            return select(row[0], moved, carry), results

        return scan(advance, carry, (self.used, stacks), reverse=reverse)


def _block(stacks: T, index: Count, size: int = BLOCK) -> T:
    at: Any = dict(start_index=index * size, slice_size=size, allow_negative_indices=False)
    return jax.tree.map(lambda stack: lax.dynamic_slice_in_dim(stack, **at), stacks)


def _block_on_cpu(results: Tree) -> int:
    """Fewer steps, if each has large `results`. They then stay in the cache, and XLA does not
    hand their kernels to other threads, which takes longer than it saves."""
    size, entries = BLOCK, sum(a.size for a in jax.tree.leaves(results))
    while size > 1 and size * entries > _LARGE:
        size //= 2
    return size
