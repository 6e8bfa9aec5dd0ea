"""Equal steps, cut at the breakpoints, and what a method does at each node."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.methods.base import Backward, Marching, Method, Point
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.methods.exact import Doubling
from lqjax.passes.doubling.rounds import doubling_pass
from lqjax.passes.explicit.stepping import explicit_pass
from lqjax.passes.fixed.backward import stepped_pass
from lqjax.passes.shared.saving import ClosedLoop
from lqjax.passes.shared.stiffness import stiffness
from lqjax.problems.switches import MARGIN
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times

#: The widest stacked matrix of a game that is doubled unless the user names a pass.
WIDEST_DOUBLED = 128
# Between automatic restarts, an error in P grows by about exp(2 × this), or 150.
_DRIFT = 2.5


def equal_time(t0: Scalar, T: Scalar, step: Array, steps: int) -> Array:
    return jnp.where(step == steps, T, t0 + (T - t0) * (step.astype(t0.dtype) / steps))


def equal_times(t0: Scalar, T: Scalar, steps: int) -> Times:
    return equal_time(t0, T, jnp.arange(steps + 1), steps)


class Grid(NamedTuple):
    times: Times
    #: Where the equally spaced times lie among `times`; None if they are all there is.
    regular: Array | None

    @classmethod
    def of(cls, system: System, steps: int) -> "Grid":
        times = equal_times(system.t0, system.T, steps)
        if not len(system.breaks):
            return cls(times, None)
        breaks = jnp.where(system.breaks > system.t0, system.breaks, system.t0)
        joined = jnp.concatenate([times, jnp.where(breaks < system.T, breaks, system.T)])
        order = jnp.argsort(lax.stop_gradient(joined), stable=True)
        return cls(joined[order], jnp.argsort(order)[: steps + 1])

    def steps(self, system: System) -> Count:
        """How many are longer than a few roundings."""
        if self.regular is None:
            return jnp.int32(len(self.times) - 1)
        least = MARGIN * system.eps * system.time_scale
        return jnp.sum(jnp.diff(self.times) > least, dtype=jnp.int32)


def is_doubled(system: System) -> bool:
    narrow = len(system.QT) <= 3 or system.width <= WIDEST_DOUBLED
    return system.constant and system.linear and narrow and not system.noisy


def backward_for(system: System, method: Method) -> Backward | None:
    """The pass that goes with fixed steps; None if it is to choose its own steps."""
    if method.backward is not None:
        return method.backward
    if is_doubled(system):
        return Doubling()
    return None if isinstance(method, Marching) else DormandPrince()


def pass_on(system: System, method: Method, times: Times, rtol: Scalar) -> ClosedLoop:
    """The backward pass of a fixed-step solve."""
    backward = backward_for(system, method)
    if isinstance(backward, Doubling):
        return doubling_pass(system, times, rtol, persistent=not isinstance(method, Marching))
    if backward is not None:
        return stepped_pass(system, times, backward, rtol)
    tight = 1e-13 if system.dtype == np.float64 else 1e-5
    return explicit_pass(system, times, tight, DormandPrince(), persistent=False)


class Run(NamedTuple):
    """What the steps of a forward method share."""

    system: System
    shared: Any
    #: With automatic restarts, the time between them.
    patience: Scalar | None = None

    @classmethod
    def start(
        cls, system: System, method: Marching, times: Times, P: PerPlayer
    ) -> tuple["Run", Point]:
        point, patience = Point(system.x0[:, None], P), None
        if method.restart_every == "auto":
            patience = system.span * jnp.minimum(_DRIFT / stiffness(system), 2)
        shared = None if len(system.breaks) else method._prepare(system, times[1] - times[0])
        return cls(system, shared, patience), point

    def step(self, method: Marching, point: Point, early: Scalar, late: Scalar) -> Point:
        if len(self.system.breaks):
            return method._step(self.system, point, early, late)
        return method._advance(self.system, self.shared, point, early, late)

    def restarts(self, method: Marching, node: Count, early: Scalar, late: Scalar) -> Flag | bool:
        """Whether P is taken from the backward pass again after the step that ends at `node`."""
        if self.patience is not None:
            period = lambda t: jnp.floor((t - self.system.t0) / self.patience)
            return period(late) > period(early)
        every = method._spacing
        return every is not None and (every == 1 or node % every == 0)
