"""The next mesh: steps are divided, or where there is no room for that, they move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.adapt.estimate import Unresolved
from lqjax.interior.scheme.mesh import BLOCK, Mesh
from lqjax.linalg.entries import largest, total
from lqjax.shapes import Count, Scalar, Times
from lqjax.tracing.trees import select

FIRST_STEPS = 16
# The error at a jump or kink falls as the first or second power of its step. Few pieces at a time
# close in on it with the fewest steps.
_ROUGH_ORDER, _ROUGH_PIECES, _SMOOTH_PIECES = 1.5, 4, 8
# A round refines the steps whose errors are within this factor of the worst.
_SPILL = 1000
# Two steps are joined only if that leaves less than this share of the error that is allowed.
_JOINED = 0.25
# The factors by which a full mesh may ease what is allowed, for one round.
_EASINGS = 3.0 ** np.arange(6)


class Budget(NamedTuple):
    """The steps that a mesh may have before they are halved, not counting those of breaks."""

    least: int
    most: int

    @property
    def first(self) -> int:
        """The steps of a first mesh, which whole pieces take to about the `least`."""
        return -(-self.least // max(self.least // FIRST_STEPS, 1))

    def capacity(self, breaks: int) -> int:
        return 2 * (-(-(self.most + breaks) // BLOCK) * BLOCK)


def stricter(allowed: Unresolved, found: Unresolved, shortfall: Scalar) -> Unresolved:
    """After a check has failed by this `shortfall`, as far as the steps' own errors do not explain
    it. Only errors that last can have grown so."""
    growth = jnp.minimum(shortfall / jnp.maximum(largest(found.over(allowed)), 1), 1e3)
    local, lasting = largest(found.local), largest(found.lasting)
    below = lambda allowed, found: jnp.where(found > 0, jnp.minimum(allowed, found), allowed)
    less = below(allowed.local, local) / 2, below(allowed.lasting, lasting) / (2 * growth)
    return select(growth > 1, Unresolved(*less), allowed)


def _pieces(mesh: Mesh, found: Unresolved, allowed: Unresolved) -> Array:
    """How many steps each should become, to have half the error that is `allowed`."""
    excess = 2 * found.over(allowed)
    rough = jnp.minimum(excess ** (1 / _ROUGH_ORDER), _ROUGH_PIECES)
    smooth = jnp.minimum(excess ** (1 / mesh.scheme.stages), _SMOOTH_PIECES)
    return jnp.where(found.lasting > 0, rough, smooth)


def _spare(mesh: Mesh, found: Unresolved, allowed: Unresolved, whole: Array) -> Array:
    """The steps that can join a neighbour, two and two, and still be well within what is allowed.

    Closing in on a kink leaves many behind, and so does a kink that has moved.
    """
    h, index = mesh.widths, np.arange(mesh.capacity)
    joint = h + jnp.roll(h, -1)
    calm = mesh.used & (whole == 1) & (found.lasting == 0)
    excess = jnp.where(calm, found.local / allowed.local, jnp.inf)
    grown = lambda by: jnp.roll(excess, by) * (joint / jnp.roll(h, by)) ** mesh.scheme.stages
    joins = (jnp.maximum(grown(0), grown(-1)) < _JOINED) & (joint * FIRST_STEPS < 1.01)
    joins &= index < mesh.steps - 1
    even = joins & (index % 2 == 0)
    first = even | (joins & ~jnp.roll(even, 1) & ~jnp.roll(even, -1))
    return first | jnp.roll(first, 1)


def _whole_pieces(
    mesh: Mesh, found: Unresolved, allowed: Unresolved, suspects: Array, budget: Budget
) -> Array:
    """Those of each step, which keep its edges. If they do not fit, spare steps count a half."""
    pieces = jnp.ceil(jnp.maximum(_pieces(mesh, found, allowed), 3 * suspects))
    whole = jnp.where(suspects | (found.over(allowed) > 1), pieces, 1)
    whole = mesh.only_used(jnp.maximum(whole, (budget.least + mesh.steps - 1) // mesh.steps))
    return jnp.where(
        (total(whole) > mesh.capacity // 2) & _spare(mesh, found, allowed, whole), 0.5, whole
    )


def refined(
    mesh: Mesh, found: Unresolved, allowed: Unresolved, suspects: Array, budget: Budget
) -> tuple[Mesh, Count]:
    """A mesh with the errors that are `allowed`, as far as it has room; and the steps it wants.

    A move would lose every kink that the mesh has closed in on. So where there are kinks, and the
    worst steps alone can be divided, the others wait.
    """
    # The worst errors spill into other steps, which therefore wait too.
    patience = jnp.maximum(largest(found.over(allowed)) / _SPILL, 1)
    eased = lambda factor: Unresolved(*(factor * patience * error for error in allowed))
    divide = lambda factor: _whole_pieces(mesh, found, eased(factor), suspects, budget)
    choices = jax.vmap(divide)(_EASINGS.astype(patience.dtype))
    counts = choices.sum(1).astype(jnp.int32)
    helps = (choices.max(1) > 1) & (largest(found.lasting) > 0)
    usable = (counts <= mesh.capacity // 2) & (helps | (_EASINGS == 1))
    best, fits, wanted = jnp.argmax(usable), usable.any(), counts[0]
    # A move makes no step more than about twice as wide.
    moved = jnp.maximum(_pieces(mesh, found, eased(1)), 3 * suspects)
    pieces = jnp.where(fits, choices[best], jnp.maximum(moved, wanted / (2 * budget.most)))
    return mesh.divided(pieces, jnp.where(fits, counts[best], budget.most), mesh.capacity), wanted


def distinct(breaks: Times) -> Times:
    """Sorted, with 1 for any that is outside the horizon or as good as repeats another."""
    near = 64 * jnp.finfo(breaks.dtype).eps
    breaks = jnp.sort(jnp.where((breaks > near) & (breaks < 1 - near), breaks, 1))
    return jnp.sort(jnp.where(jnp.diff(breaks, prepend=0) > near, breaks, 1))


def with_breaks(mesh: Mesh, breaks: Times) -> Mesh:
    """`mesh`, cut at the `distinct` breaks. It must have room for them."""
    if not len(breaks):
        return mesh
    near = jnp.finfo(breaks.dtype).eps ** 0.7
    after = jnp.append(breaks, 1)[jnp.searchsorted(breaks, mesh.edges - near)]
    own = jnp.where((mesh.edges > 0) & (after < mesh.edges + near), 1, mesh.edges)
    edges = jnp.sort(jnp.concatenate([own, breaks]))[: mesh.capacity + 1]
    return Mesh(edges, jnp.sum(edges < 1, dtype=jnp.int32), mesh.scheme)
