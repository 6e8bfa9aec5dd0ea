"""Discrete time as a scheme: x⁺ = x + h f, with one stage at the start of each step.

One more stage is at T. It has no dynamics and no cost, so its state is the final one and its
control is idle. Its defect is that of the first state from the start, and its costate is the
multiplier of that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Values
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.tableau import Scheme
from lqjax.linalg.entries import largest
from lqjax.shapes import Tree
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import T, take


@jax.tree_util.register_static
@dataclass(frozen=True)
class Discrete(Scheme):
    fractions: tuple[float, ...] = (0.0,)

    @property
    def with_start(self) -> np.ndarray:
        return self.nodes

    @property
    def weights(self) -> np.ndarray:
        return np.ones(1)

    @property
    def top(self) -> np.ndarray:
        """No control can chatter within a step."""
        return np.zeros(1)

    def of_defects(self, costate: Array) -> Array:
        return jnp.roll(costate, 1, axis=0)

    def of_start(self, costate: Array) -> Array:
        return self.of_defects(costate)[:, 0]


class _Steps(Mesh):
    """All of its room is in use."""

    @property
    def widths(self) -> Array:
        """Differences of the edges would lose the digits that x + h f needs."""
        return jnp.full(self.capacity, 1 / self.capacity, self.edges.dtype)

    def points(self, nodes: np.ndarray | None = None) -> Array:
        return jnp.arange(self.capacity, dtype=self.edges.dtype)[:, None] / self.capacity

    def last(self, stack: Array) -> Array:
        return stack[-1, -1]

    def only_used(self, stack: Array) -> Array:
        return stack

    def map(self, function: Callable[..., T], *stacks: Tree, into: T | None = None) -> T:
        return jax.vmap(function)(*stacks)

    def apply(self, function: Callable[..., T], *stacks: Array) -> T:
        return function(*stacks)

    def peak(self, stages: Array) -> Array:
        return largest(stages, (0, 1))

    def sweep(
        self, step: Callable, carry: T, stacks: Tree, reverse: bool = False, into: Tree = None
    ) -> tuple[T, Any]:
        return scan(step, carry, stacks, reverse=reverse)

    def differentiable(self) -> Mesh:
        return self


class Recursion(Collocation):
    def at_stages(
        self, function: Callable[..., T], problem: Problem, *stacks: Tree, into: T | None = None
    ) -> T:
        stacks = jax.tree.map(lambda stack: stack[:, 0], stacks)
        steps = jax.vmap(partial(function, problem))(*take(stacks, slice(-1)))
        end = function(problem.at_end(), *take(stacks, -1))
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]])[:, None], steps, end)

    def shown(self, z: Array) -> Array:
        """The control at T repeats the last step's."""
        n = self.layout.states
        return z.at[-1, :, n:].set(z[-2, :, n:])

    def defects(self, now: Iterate, values: Values) -> Array:
        x = now.states()
        ends = x + self.mesh.widths[:, None, None] * values.rates.dynamics
        return ends.at[-1, 0].set(now.start) - jnp.roll(x, -1, axis=0)


def conditions_on(layout: Layout, mesh: Mesh) -> Collocation:
    return Recursion.of(layout, _Steps(*mesh)) if layout.discrete else Collocation.of(layout, mesh)
