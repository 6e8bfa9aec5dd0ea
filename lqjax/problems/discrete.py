"""A problem in discrete time, in the one form that its recursion sees."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.products import combine
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.games import Cooperation, players_of, present_weights
from lqjax.problems.origin import choose_origin
from lqjax.problems.reductions import cooperative_terms, zero_sum_terms
from lqjax.problems.system import Samples
from lqjax.problems.terms import Terms
from lqjax.shapes import PerPlayer, Scalar, Times, Tree, Vector
from lqjax.tracing.flow import scan_steps
from lqjax.tracing.trees import T, present


class DiscreteSystem(eqx.Module):
    """x⁺ = Ax + ΣBᵢuᵢ. The state and the players are stacked as in a `System`.

    The discount in its terms is that of one step.
    """

    function: TimeFunction
    #: The times at which the steps read it.
    ts: Times
    QT: PerPlayer
    #: The final weights of the costs that are reported.
    cost_T: PerPlayer
    x0: Vector
    n: int = eqx.field(static=True)
    form: str = eqx.field(static=True)
    #: What the first n states are measured from, if not zero.
    origin: Vector | None = None

    def replace(self, **changes: Any) -> "DiscreteSystem":
        return dataclasses.replace(self, **changes)

    def changed(self, change: Callable[[Terms], Terms]) -> "DiscreteSystem":
        """With a `change` to the terms of every step."""
        function = record(lambda t: change(self.function(t)), self.dtype, lift=False)
        return self.replace(function=function)

    @property
    def dtype(self) -> np.dtype:
        return self.QT.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def samples(self) -> Samples:
        return Samples.of(self.function, self.ts)

    def scan(
        self, step: Callable, carry: T, rows: Tree = None, reverse: bool = False
    ) -> tuple[T, Any]:
        """`step(carry, terms, row)` over the steps."""
        samples = self.samples
        at = lambda carry, row: step(carry, samples.at(row[1]), row[2])
        return scan_steps(at, carry, (np.arange(len(self.ts)), samples.moving(), rows), reverse)

    def faded(self, costs: Array) -> Array:
        """The sum of the reported `costs` of each step and of the end, with their discounts."""
        terms = self.function(self.ts[0])
        if (discount := (terms.game or terms).discount) is None:
            return costs.sum(0)
        return jnp.sum(
            jnp.exp(-jnp.arange(len(costs), dtype=self.dtype)[:, None] * discount) * costs, 0
        )

    def states(self, x: Array) -> Array:
        """The user's states, from those along the last axis of x."""
        return x[..., : self.n] if self.origin is None else x[..., : self.n] + self.origin


def own_terms(game: LinearQuadratic, t: Scalar, origin: Vector | None = None) -> Terms:
    """Every player's own terms, with the discount of one step."""
    terms = game._terms(t, origin)
    return (
        terms
        if terms.discount is None
        else terms._replace(discount=terms.discount * present(game.dt))
    )


def build_discrete(problem: LinearQuadratic) -> DiscreteSystem:
    """Reduce a problem that has `T` and `x0`, and whose steps are counted."""
    game, form, clock = players_of(problem), problem._form(), problem._clock
    origin = choose_origin(game._with(_steps=clock.steps))
    x0 = jnp.asarray(present(problem.x0), game._dtype)
    x0 = x0 if origin is None else x0 - origin
    x0 = jnp.append(x0, jnp.ones((), x0.dtype)) if game._affine else x0
    QT = cost_T = game._terminal(clock.T, origin)
    reduce: Any = lambda terms, t: terms
    if form == "zero_sum":
        reduce, QT, cost_T = lambda terms, t: zero_sum_terms(terms), QT[:1], QT[:1]
    elif isinstance(problem, Cooperation):
        weights = lambda t: present_weights(game, problem.weights, t)
        reduce = lambda terms, t: cooperative_terms(terms, weights(t))
        QT = combine(weights(clock.T), QT)[None]
    function = record(lambda t: reduce(own_terms(game, t, origin), t), x0.dtype, lift=False)
    ts = clock.time(jnp.arange(clock.steps), function.knots)
    return DiscreteSystem(function, ts, QT, cost_T, x0, problem.n, form, origin)
