"""The error of an explicit step, and what becomes of the errors before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.spectrum import stays_regular
from lqjax.passes.explicit.costs import CostAccuracy
from lqjax.passes.explicit.step import Step
from lqjax.passes.shared.costs import CostToGo
from lqjax.passes.shared.errors import (
    ErrorSize,
    StepErrors,
    embedded_error,
    player_sizes,
    propagated,
    raised_floor,
    with_rounding,
)
from lqjax.problems.system import System
from lqjax.problems.terms import stacked
from lqjax.shapes import Flag, Frame, Matrix, PerPlayer
from lqjax.tracing.trees import zeros_like


class Accuracy(NamedTuple):
    """What a backward pass knows of its error."""

    P_error: PerPlayer
    #: For each entry of the frame, the size below which errors count as absolute.
    floor: Frame
    costs: CostAccuracy

    @classmethod
    def start(cls, system: System, floor: PerPlayer) -> "Accuracy":
        floors = jnp.pad(player_sizes(floor), (1, 0))[:, None, None] + jnp.zeros_like(floor[0])
        return cls(zeros_like(system.QT), floors, CostAccuracy.start(system))

    def rejected(self, step: "Accuracy") -> "Accuracy":
        """What is known after a `step` that does not count: the floors that it has shown."""
        return Accuracy(self.P_error, step.floor, self.costs._replace(floor=step.costs.floor))


class OwnError(NamedTuple):
    """The errors of a step on its own."""

    #: Relative to the sizes of U and P.
    size: ErrorSize
    #: The embedded estimates for each entry of the frame.
    entries: Array


class Check(NamedTuple):
    """What is known of a step. None of it is differentiated."""

    accuracy: Accuracy
    transition_error: Matrix
    own: OwnError
    #: U stayed well away from singular, so that P has no pole in the step.
    regular: Flag

    @classmethod
    def of(
        cls,
        system: System,
        step: Step,
        later: CostToGo,
        known: Accuracy,
        natural: Frame | float = jnp.inf,
    ) -> "Check":
        """Errors are relative to the sizes of U and P, or to their `natural` scale if less."""
        system, step, later, known, natural = lax.stop_gradient(
            (system, step, later, known, natural)
        )
        regular = stays_regular(jnp.stack([step.U, step.inside[0]]))
        local, own, floor = _local_error(system, step, later.P, known.floor, natural, regular)
        costs = known.costs
        if costs.floor is not None:
            size, costs = costs.after(
                system, step.stages, step.costs, later, step.transition, regular
            )
            own = own._replace(size=own.size._replace(end=jnp.maximum(own.size.end, size)))
        old = with_rounding(system, known.P_error, later.P)
        error = local + propagated(system, step.stages, step.inside, old)
        errors = StepErrors.of(system, error, step.U, step.to_go.P, step.transition)
        return cls(Accuracy(errors.P, floor, costs), errors.transition, own, regular)

    def against(self, own: Matrix, other: Matrix) -> "Check":
        """With the errors that the step has if an `other` transition stands for its `own`."""
        own, other = lax.stop_gradient((own, other))
        miss = largest((other - own) / (1 + jnp.abs(own)))
        size = ErrorSize(self.own.size.end + miss, self.own.size.inside + miss)
        error = self.transition_error + other - own
        return self._replace(own=self.own._replace(size=size), transition_error=error)


def _framed(U: Matrix, sizes: Array) -> Frame:
    """U, above one size for all of each player's entries."""
    return stacked(U, jnp.broadcast_to(sizes[:, None, None], (len(sizes), *U.shape)))


def _local_error(
    system: System, step: Step, P: PerPlayer, floor: Frame, natural: Frame | float, regular: Flag
) -> tuple[Frame, OwnError, Frame]:
    """The error that a step from P adds to the frame, its sizes, and the floor after it."""
    Y = step.stages.start + step.changes[0]
    before, after = player_sizes(jnp.stack([P, Y[1:]]))
    scale = jnp.maximum(_framed(1 + jnp.abs(Y[0]), jnp.maximum(before, after)), floor)
    scale = jnp.minimum(scale, natural + jnp.abs(Y))
    local, size = embedded_error(system, step.changes, scale)
    own = OwnError(size, jnp.abs(step.changes[1:]))
    if step.named is not None:
        local += step.named - Y
        end = largest(ratio(local, scale))
        own = OwnError(ErrorSize(end, jnp.maximum(end, size.inside)), jnp.abs(local[None]))
    # In some units an entry of U is huge. Where that passes through zero its rounding does not.
    moved = jnp.abs(step.changes[0, 0])
    start, reached = _framed(jnp.zeros_like(moved), before), _framed(moved, after)
    return local, own, raised_floor(floor, start, reached, regular)
