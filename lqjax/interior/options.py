"""The parts of the method that can be replaced, and the constants that steer it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from lqjax.interior.ipm.barrier import Barrier
from lqjax.interior.ipm.line_search import FilterSearch, LineSearch
from lqjax.interior.ipm.regularisation import Regularisation
from lqjax.interior.ipm.watchdog import Watchdog
from lqjax.interior.scheme.tableau import Scheme


@dataclass(frozen=True)
class Limits:
    """When the iteration on one mesh changes its course, or ends."""

    iterations: int = 500
    #: A step of a lower length has as good as failed.
    short: float = 0.03
    #: So many short steps in a row show that the linearised constraints conflict; or end the round.
    jammed: int = 3
    stalled: int = 24
    #: If the rows are nearly met by then, the barrier rises by this factor, at most so often.
    eased: float = 100
    raises: int = 3
    #: Restoration lowers the violation by this factor. It finds the least once the residual of the
    #: rows' squares is below this share of the violation.
    restored: float = 10
    settled: float = 1e-4
    #: Scales are renewed once they are off by this factor. They shrink only at an iterate that
    #: breaks its rows by less than this.
    outgrown: float = 8
    met: float = 1e-3
    #: A path that has grown by this factor, while its cost fell below zero, has no limit.
    diverged: float = 1e12


class Retry(NamedTuple):
    """How the search starts over after a round has failed."""

    second_guess: bool
    steps: int
    #: The share of its scale by which each control is moved off the guess.
    nudge: float
    #: Whether only the residual judges the steps of a game.
    residual_only: Any


class Patience(NamedTuple):
    """The most rounds in all, that may fail their check, and that may lack room."""

    rounds: int
    checks: int
    crowded: int


@dataclass(frozen=True)
class Rounds:
    """How one mesh follows another."""

    retries: tuple[Retry, Retry] = Retry(True, 32, 0.05, False), Retry(False, 64, 0.2, True)
    #: Players who descend their costs come too close to have laws, and at rest they are apart.
    feedback_retries: tuple[Retry, Retry] = Retry(True, 32, 0.0, True), Retry(False, 64, 0.2, False)
    #: A free horizon on which the rows were not met is first tried at these multiples of its guess,
    #: or their inverses. A short one collapses, since staying at the start breaks the rows least.
    horizons: tuple[float, ...] = 8, 64, 512
    #: A minimum is flat if its states have drifted by this share of their sizes from one mesh to
    #: the next, the first mesh's errors were this share of that, and the cost curved by less than
    #: the second. Every step is then shifted by the third, or it would wander on.
    drift: float = 0.02
    flat: float = 1e-6
    floor: float = 1e-2
    #: A first mesh has so many steps while the costs fade by a factor of e.
    steps_per_fade: float = 2
    #: The least nudge off a saddle. The first guess gets a part of it.
    nudge: float = 0.05
    #: If a larger mesh can follow, which is the quicker cure; and if none can.
    patience: Patience = Patience(40, 5, 3)
    last_patience: Patience = Patience(80, 10, 16)
    #: The most rounds that may show an impulse.
    impulses: int = 3
    #: A full mesh is checked as it is, unless its errors are this many times what is allowed.
    nearly: float = 3
    #: The share of rtol that the barrier may take, to first order.
    bias: float = 0.4
    #: A path with larger errors may be wrong in kind, and a low barrier would be slow to leave it.
    #: So the barrier may then rise again, by this factor.
    astray: float = 0.02
    rise: float = 1e4


@jax.tree_util.register_static
@dataclass(frozen=True)
class InteriorPoint:
    """The `method` that solves a nonlinear model. Each part must be hashable."""

    #: Of order 7. The error estimates are calibrated for it.
    scheme: Scheme = Scheme.radau(4)
    line_search: LineSearch = FilterSearch()
    #: The most second-order corrections of a step, and the share of the violation that each must
    #: stay below for another to follow: IPOPT's `max_soc` and `kappa_soc`.
    corrections: int = 4
    correction_gain: float = 0.99
    watchdog: Watchdog = Watchdog()
    barrier: Barrier = Barrier()
    regularisation: Regularisation = Regularisation()
    limits: Limits = Limits()
    rounds: Rounds = Rounds()
