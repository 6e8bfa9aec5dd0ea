"""The errors of a path: where it is not resolved, and what a finer mesh has changed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.oracle.probes import Excess
from lqjax.interior.problem import Frame
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Columns, Path, clipped, is_sudden
from lqjax.interior.scheme.scales import Scales, paid
from lqjax.linalg.entries import largest, ratio, total
from lqjax.shapes import Flag, Scalar, Times, Vector

# Until a check shows more, an error that lasts is taken to grow by this factor.
AMPLIFICATION = 4
# A step with a larger error shows no order yet.
_LARGE = 1e-2
# A control that is so many times what its cost suggests is growing without bound.
_TALL = 1e5
# A step of fewer roundings of the horizon shows only noise.
_SHORTEST = 1000


class Sizes(NamedTuple):
    """What errors are measured against."""

    z: Vector
    rows: Vector
    cost: Vector
    #: For each step, the entries of z whose errors count as averages; and whether any jumps.
    averaged: Array
    jumping: Array

    @classmethod
    def of(cls, path: Path, z: Array, cost: Vector, scales: Scales, rtol: Scalar) -> "Sizes":
        sizes = jnp.maximum(largest(path.mesh.only_used(z), (0, 1)), scales.z)
        h, n = path.mesh.widths, len(sizes) - len(scales.curvature)
        jumping = is_sudden(path.table[..., n : len(sizes)], h, sizes[n:]) | (h < rtol)[:, None]
        averaged = jnp.pad(scales.linear | jumping, ((0, 0), (n, 0)))
        cost = jnp.maximum(jnp.abs(cost), scales.costs / 1000)
        return cls(sizes, scales.rows, cost, averaged, jumping.any(1))

    def extent(self, mesh: Mesh, moved: Array) -> Vector:
        """How far each variable has `moved` at the stages: at most, or else on average."""
        averages = self.averaged[:, None]
        means = mesh.mean(jnp.where(averages, moved, 0))
        return jnp.maximum(largest(jnp.where(averages, 0, moved), (0, 1)), means)


def in_pairs(of_steps: Array) -> Array:
    """The larger entry of each two steps, for the mesh that was halved."""
    return jnp.pad(jnp.maximum(of_steps[::2], of_steps[1::2]), (0, len(of_steps) // 2))


class Unresolved(NamedTuple):
    """The relative errors of each step."""

    #: What stays within it.
    local: Array
    #: What a kink or a breach leaves in x, which later steps may amplify. It is zero where smooth.
    lasting: Array

    def paired(self, stages: int) -> "Unresolved":
        """Those of steps that are twice as wide."""
        local, lasting = in_pairs(self.local), in_pairs(self.lasting)
        return Unresolved(local * jnp.where(lasting > 0, 2, 2**stages), 4 * lasting)

    def worst(self) -> Scalar:
        return largest(jnp.maximum(self.local, AMPLIFICATION * self.lasting))

    def over(self, allowed: "Unresolved") -> Array:
        return jnp.maximum(self.local / allowed.local, self.lasting / allowed.lasting)


def suspects(path: Path, before: Array, scales: Scales) -> Array:
    """The steps in which x or the costate parts most from what it was `before` at the stages."""
    layout, width = scales.layout, len(scales.z)
    x, parted = scales.z[: layout.states], path.table[:, -1] - before[:, -1]
    in_x = jnp.diff(parted[:, : len(x)], axis=0, prepend=0) / x
    costate = parted[:, width : width + layout.costates]
    in_costate = jnp.diff(costate, axis=0, prepend=costate[:1]).reshape(-1, layout.players, len(x))
    local = largest(path.mesh.only_used(jnp.concatenate([in_x[:, None], in_costate * x], 1)), 2)
    # A difference that is merely passed on grows in proportion to the widths.
    dense = local > 8 * path.mesh.widths[:, None] * total(local, 0)
    return jnp.any(dense & (local > largest(local, 0) / 4), axis=1)


def active_rows(on: Collocation, now: Iterate, scales: Scales) -> Array:
    """At the stages."""
    presses = now.multiplier * scales.of_rows(on) ** 2 > now.slack * scales.row_costs(on)
    return on.split(presses)[0]


def switches(active: Array) -> Array:
    """The steps in which a row becomes active, or ceases to be."""
    before = jnp.concatenate([active[:1, :1], active[:-1, -1:]])
    return jnp.any(active != before, axis=(1, 2))


def kinks(path: Path, scales: Scales, active: Array) -> Array:
    """The error that a kink in the slope of a cost leaves in the costate, for each step.

    u hardly shows it, but the costate's polynomial ends off the next one's start. A row that is
    active makes the costate jump in truth.
    """
    layout, mesh = scales.layout, path.mesh
    costate = mesh.only_used(Columns.of(layout, path.table).costate)
    jumps = jnp.abs(jnp.roll(costate[:, 0], -1, 0) - costate[:, -1])
    top = jnp.abs(mesh.scheme.top_degree(costate[:, 1:])[:, 0])
    kinked = jnp.where(jumps > top / 2, jumps, 0) / scales.of_costate(costate)
    free = ~active[..., len(layout.bounded) :].any((1, 2)) & (mesh.edges[1:] < 1)
    # Later steps inherit only the error of the quadrature, which is a part of the polynomial's.
    return jnp.where(free, largest(kinked, 1) / 4, 0)


def _blamed(mesh: Mesh, jumps: Array, top: Array, states: int) -> Array:
    """Each step's share of the `jumps`. One may come from the end of a wider step before it."""
    h = mesh.widths[:, None]
    wider = jnp.where(mesh.used[:, None], ratio(jnp.roll(h, 1, 0), h), 0)
    # A step's last term bounds what its own polynomial can be off by.
    own, earlier = top > jumps, (wider > 1.5) & (jnp.roll(top, 1, 0) > jumps)
    passes = (earlier | (~own & (wider > 3))) & (np.arange(top.shape[1]) >= states)
    passed = jnp.roll(jnp.where(passes, jumps, 0), -1, 0)
    return jnp.maximum(jnp.where(earlier & ~own, 0, jumps), passed)


def unresolved(
    frame: Frame, path: Path, sizes: Sizes, breaks: Times, switching: Array, rough: Flag | bool
) -> Unresolved:
    """x′ and u are continuous in truth, and their polynomials are worst at the start of a step.
    So their jumps there show the error, but for the first step after a break."""
    mesh, n, h = path.mesh, frame.layout.states, path.mesh.widths[:, None]
    z, scheme = path.table[..., : len(sizes.z)], mesh.scheme
    # An error in x′ at a step's start has changed sign by the first stage, so x keeps this much.
    slopes = scheme.fractions[0] / 2 * scheme.differentiated(z[:, 1:, :n] - z[:, :1, :n])
    u = clipped(frame, mesh.table_points(), z)[..., n:]
    early = jnp.concatenate([scheme.at_start(slopes)[:, 0], u[:, 0]], axis=-1)
    late = jnp.concatenate(
        [jnp.roll(ratio(slopes[:, -1], h), 1, 0) * h, jnp.roll(u[:, -1], 1, 0)], -1
    )
    top = jnp.abs(scheme.top_degree(jnp.concatenate([slopes, u[:, 1:]], -1))[:, 0])
    alone = jnp.isin(mesh.edges[:-1], jnp.append(breaks, 0))[:, None]
    weights = jnp.where(sizes.averaged, h, 1) / sizes.z
    jumps = _blamed(mesh, jnp.where(alone, 0, jnp.abs(early - late)), top, n)
    # A bound may be left before the first stage, where only the unclipped u shows it.
    unseen = jnp.pad(jnp.abs(u[:, 0] - scheme.at_start(u[:, 1:])[:, 0]), ((0, 0), (n, 0)))
    jumps, top = jnp.maximum(jumps, alone * jnp.maximum(top / 4, unseen)) * weights, top * weights
    # A switch can pass for a smooth ramp across its step. As a square, this spares a singular arc.
    ramps = largest(jnp.where(sizes.averaged[:, n:], (u[:, -1] - u[:, 0]) / sizes.z[n:], 0), 1)
    ramps = mesh.widths * jnp.minimum(ramps, 2) ** 2 / 4
    local = jnp.maximum(largest(jumps, 1), ramps)
    # Where all is smooth, the jump is of a higher order than the polynomial's last term.
    irregular = (local > largest(top, 1) / 2) & (rough | (local > _LARGE))
    lasting = jnp.where(switching | irregular, 2 * largest(jnp.maximum(jumps, top)[:, :n], 1), 0)
    divisible = mesh.widths > _SHORTEST * jnp.finfo(local.dtype).eps
    return Unresolved(jnp.where(divisible, local, 0), jnp.where(divisible, lasting, 0))


def impulses(about: Linearised, found: Unresolved, scales: Scales) -> Array:
    """For each step, the controls that no row limits and that the Hamiltonian curves down in. More
    of one for a shorter time is ever cheaper, and only the mesh stands in the way.

    A curvature that passes near zero is no sign of that in a step that is resolved.
    """
    layout = scales.layout
    free = jnp.all(about.slopes.rates.rows[..., layout.states :] == 0, (0, 1, 2)) & ~scales.linear
    least = jnp.where((found.local > _LARGE)[:, None], 0, -scales.curvature / 10)
    return free & (about.diagonal[..., layout.costates :].min(1) < least)


def spikes(mesh: Mesh, u: Array, about: Linearised, found: Unresolved, scales: Scales) -> Array:
    """For each step that is not resolved, the controls that are huge there and cost next to nothing
    for it, as log u does at a free end."""
    usual = mesh.mean(about.slopes.rates.cost[..., scales.layout.states :])
    cheap = largest(u, 1)[:, None] * usual > _TALL * paid(mesh, about, u)
    return (cheap & scales.layout.owns).any(1) & ~scales.linear & (found.local > _LARGE)[:, None]


class Breaches(NamedTuple):
    """For each step, by how much the rows are broken."""

    anywhere: Array
    #: Only what exceeds this is the mesh's doing.
    at_stages: Array


def breaches(mesh: Mesh, excess: Excess | None, sizes: Sizes) -> Breaches:
    if excess is None:
        return Breaches(jnp.zeros_like(mesh.widths), jnp.zeros_like(mesh.widths))
    anywhere, at_stages = (largest(a / sizes.rows[-a.shape[1] :], 1) for a in excess[:2])
    # Where u jumps its polynomial overshoots, but is not used: see `Path.controls_at`.
    return Breaches(jnp.where(sizes.jumping, mesh.widths, 1) * anywhere, at_stages)


def change(mesh: Mesh, before: Array, after: Array, sizes: Sizes) -> tuple[Scalar, Array]:
    """The relative change between two values of z at the stages; and the steps in which it peaks,
    if they are few. A control's error can hide there from `unresolved`."""
    moved = mesh.only_used(jnp.abs(after - before))
    whole = largest(sizes.extent(mesh, moved) / sizes.z)
    peaks = largest(jnp.where(sizes.averaged[:, None], 0, moved) / sizes.z, (1, 2)) > whole / 3
    return whole, peaks & (8 * peaks.sum() <= mesh.steps)
