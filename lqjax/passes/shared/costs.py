"""What a backward pass integrates, and the errors of the costs among it."""

from typing import NamedTuple

from jax import Array

from lqjax.problems.system import System
from lqjax.shapes import PerPlayer
from lqjax.tracing.trees import zeros_like


class CostToGo(NamedTuple):
    """What a backward pass integrates."""

    P: PerPlayer
    #: The players' costs to go, as forms in x, where these are not P.
    cost_form: PerPlayer | None
    #: What the noise still to come adds to them.
    noise_cost: Array | None = None

    @classmethod
    def at_end(cls, system: System) -> "CostToGo":
        final = system.final_cost()
        return cls(
            system.QT, final, 0 * final[:, 0, 0] if system.noisy and final is not None else None
        )


class CostErrors(NamedTuple):
    """The errors of the costs' forms, and of what noise adds to them, where these are checked."""

    form: PerPlayer | None = None
    noise: Array | None = None

    @classmethod
    def start(cls, system: System) -> "CostErrors":
        to_go = zeros_like(CostToGo.at_end(system))
        return cls(to_go.cost_form, to_go.noise_cost) if checks_costs(system) else cls()


def checks_costs(system: System) -> bool:
    """Whether costs are integrated that may be less accurate than x, u and P.

    They may be if they cancel, as with affine terms, or if weights that only they hold can change.
    """
    varies = system.varies
    others = varies.cross or varies.coupling or varies.game or system.discount is not None
    return system.cost_T is not None and bool(others or system.noisy or system.affine)
