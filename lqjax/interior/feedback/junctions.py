"""Where controls meet and leave their bounds, and how those times move.

A control's derivative jumps at such a junction, and so does the Riccati equation. The mesh has no
edge there, since the unclipped control is smooth. So derivatives need the times themselves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.interior.scheme.tableau import Scheme
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import diagonal, identity_like
from lqjax.linalg.products import matmul
from lqjax.shapes import Matrices, Scalar, Times, Vector
from lqjax.tracing.rules import known_as

_NEWTON_STEPS = 3
# A list of the junctions has room for one in each step, and this many more for each control.
_SPARE = 16


def _column(numbers: np.ndarray, like: Array) -> np.ndarray:
    return numbers.astype(like.dtype)[:, None]


def _schur(M: Matrices, free: Array) -> Array:
    """The curvature in each control, while the others that are `free` follow it."""
    if M.shape[-1] == 1:
        return M[..., 0]
    both = free[..., :, None] & free[..., None, :]
    back = jnp.where(both, inverse(jnp.where(both, M, identity_like(M))), 0)
    return jnp.where(free, 1 / diagonal(back), diagonal(M) - jnp.sum(matmul(M, back) * M.mT, -1))


def _switching(on: Collocation, now: Iterate, about: Linearised, scales: Scales) -> tuple:
    """For each stage and each bound on u, how far inside it the unclipped control is; and the
    curvature in that control."""
    layout = on.layout
    sides = sum(entry >= layout.states for entry in layout.bounded) // layout.controls
    rows, each_side = sides * layout.controls, lambda a: jnp.tile(a, sides)
    slack, multiplier = (on.split(a)[0][..., :rows] for a in (now.slack, now.multiplier))
    M, G = lax.stop_gradient((about.curvature, about.slopes.rates.rows))
    M, least = M[..., layout.costates :, layout.states :], 1e-6 * scales.curvature
    least *= scales.faded(lax.stop_gradient(on.mesh.points()))
    # An infinite bound is a row with no slope.
    applies = jnp.any(G[..., :rows, :] != 0, -1) & ~each_side(scales.linear)
    held = applies & (slack * each_side(jnp.maximum(diagonal(M), least)) < multiplier)
    free = ~held.reshape(*held.shape[:2], sides, -1).any(2) & (diagonal(M) > least) & ~scales.linear
    own = on.mesh.map(_schur, M, free)
    curvature = jnp.where(applies, each_side(jnp.fmax(own, least)), 1)
    # With this much of the barrier's own distance, a control that merely rests on a bound is free.
    margin = lax.stop_gradient(jnp.sqrt(slack * multiplier / curvature)) / 100
    return jnp.where(applies, slack - multiplier / curvature + margin, 1), each_side(own)


def _roots(scheme: Scheme, inside: Array, before: Array) -> Array:
    """The zero of each step's polynomial between each stage and the value `before` it, as a
    fraction of the step. It means something only where the two differ in sign."""
    low, high = _column(scheme.with_start[:-1], inside), _column(scheme.nodes, inside)
    crosses, powers = (inside < 0) != (before < 0), scheme.coefficients(inside)[:, :, None]
    secant = lax.stop_gradient(jnp.where(crosses, (inside - before) / (high - low), 1))

    def newton(theta: Array) -> Array:
        value, slope = powers[:, -1], 0 * theta
        for k in range(scheme.stages - 2, -1, -1):
            value, slope = value * theta + powers[:, k], slope * theta + value
        slope = lax.stop_gradient(jnp.where(slope / secant > 0.25, slope, secant))
        return jnp.where(crosses, -value / slope, 0)

    theta = jnp.clip(high - inside / secant, low, high)
    for _ in range(_NEWTON_STEPS):
        theta = lax.stop_gradient(jnp.clip(theta + newton(theta), low, high))
    return theta + newton(theta) - lax.stop_gradient(newton(theta))


class Junctions(NamedTuple):
    """For the time before each stage, and each bound on u."""

    mesh: Mesh
    #: Whether the bound holds its control at the start of that time, and at its end.
    before: Array
    after: Array
    #: Where these differ, the fraction of the step at which that changes.
    theta: Array
    #: That of the Hamiltonian in the control.
    curvature: Array

    @classmethod
    def of(
        cls, on: Collocation, now: Iterate, about: Linearised, scales: Scales
    ) -> "Junctions | None":
        if not on.layout.bounds_controls:
            return None
        inside, curvature = _switching(on._replace(mesh=Mesh(*on.mesh)), now, about, scales)
        start, last = on.scheme.at_start(inside), jnp.roll(inside[:, -1:], 1, 0)
        # A step starts as the last one ended, unless the model jumps between them.
        joins = (jnp.abs(start - last) < jnp.abs(inside[:, :1] - start) / 2).at[0].set(False)
        before = jnp.concatenate([jnp.where(joins, last, start), inside[:, :-1]], axis=1)
        before, inside = (jnp.where(on.mesh.used[:, None, None], a, 1) for a in (before, inside))
        theta = _roots(on.scheme, inside, before)
        return cls(Mesh(*on.mesh), before < 0, inside < 0, theta, curvature)

    def stiffness(self) -> Array:
        """That of the bounds at a stage beside a junction, which leaves it free for its share of
        the time; elsewhere zero. Were it free or held throughout, derivatives would be right only
        to the length of a step."""
        weights, crosses = _column(self.mesh.scheme.weights, self.theta), self.before != self.after
        # Each stage stands for a part of its step that is as long as its weight.
        inside = jnp.where(crosses, self.theta - (np.cumsum(weights, 0) - weights), 0)
        other = (jnp.maximum(inside, 0) + jnp.roll(jnp.maximum(-inside, 0), -1, 1)) / weights
        held = jnp.where(self.after, 1 - other, other)
        shared = (held > 0) & (held < 1) & (self.curvature > 0)
        return jnp.where(shared, self.curvature * held / (1 - held), 0)

    def _ramps(self) -> tuple[Array, Array]:
        """The middle and the half-width of a short time around each, as fractions of the horizon.

        A jump has no derivative in its time, but a ramp has.
        """
        points = lax.stop_gradient(self.mesh.table_points()[..., None])
        low, high = points[:, :-1], points[:, 1:]
        half = jnp.minimum(jnp.finfo(low.dtype).eps ** 0.6, (high - low) / 8)
        middle = self.mesh.edges[:-1, None, None] + self.mesh.widths[:, None, None] * self.theta
        middle += lax.stop_gradient(jnp.clip(middle, low + 2 * half, high - 2 * half) - middle)
        return middle, jnp.broadcast_to(half, middle.shape)

    def listed(self, controls: int) -> "Ramps":
        crosses, (middle, half) = (self.before != self.after).ravel(), self._ramps()
        capacity = self.mesh.capacity + _SPARE * controls
        (places,) = jnp.nonzero(crosses, size=capacity, fill_value=len(crosses))
        listed = lambda a, none: jnp.take(lax.stop_gradient(a), places, fill_value=none)
        ends = listed(middle, 1) + np.array([[-1], [1]], np.int8) * listed(half, 0)
        # Those that have no room are found by the error control, which cannot see them move.
        seen = jnp.where(crosses.sum() <= capacity, 1, jnp.nan).astype(middle.dtype)
        spoilt = lambda both: jnp.multiply(*both)
        middle = known_as(lax.stop_gradient(middle), spoilt, (middle, seen))
        return Ramps(self.mesh, self.before, self.after, middle, half, ends.ravel())


class Ramps(NamedTuple):
    """`Junctions`, as the Riccati equation sees them."""

    mesh: Mesh
    before: Array
    after: Array
    middle: Array
    half: Array
    #: The times at which one starts or ends, padded with 1.
    ends: Times

    def freedom(self, fraction: Scalar, controls: int) -> Vector:
        """1 for each control that is free at this time, and 0 for one that is held."""
        step, theta = self.mesh.locate(fraction)
        at = step, jnp.sum(theta > self.mesh.scheme.nodes[:-1].astype(theta.dtype))
        before, after = (held[at].astype(theta.dtype) for held in (self.before, self.after))
        passed = jnp.clip((fraction - self.middle[at]) / (2 * self.half[at]) + 0.5, 0, 1)
        return 1 - (before + (after - before) * passed).reshape(-1, controls).sum(0)
