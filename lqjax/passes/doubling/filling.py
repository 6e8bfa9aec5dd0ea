"""Many equal outputs of a constant system, from a Riccati step for each block of them.

Inside a block the state and the costates go forward by the powers of one exponential, so all the
outputs of any number of starts are one matrix product. Going forward amplifies errors. They are
measured where each block meets the next, and if they are too large the blocks are of no use.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.balance import balance
from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.exponential import expm
from lqjax.linalg.products import matmul, matvec
from lqjax.linalg.smooth import each_times_each
from lqjax.passes.shared.report import NEVER
from lqjax.passes.shared.saving import Path
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame
from lqjax.shapes import Flag, Scalar, Times
from lqjax.tracing.flow import scan
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import known_as

# Blocks take longer to compile. Fewer outputs, or less work in their steps, do not repay that.
_FEWEST_OUTPUTS, _LEAST_WORK = 64, 2**20
_BLOCKS = range(8, 13)


def blocks_pay(system: System, outputs: int) -> bool:
    return outputs >= _FEWEST_OUTPUTS and outputs * len(system.QT) * system.size**3 >= _LEAST_WORK


class Blocks(eqx.Module):
    """The knots, of which those in `outputs` are cut into blocks."""

    knots: Times
    outputs: range = eqx.field(static=True)
    #: The intervals in a block. The last block may have fewer.
    length: int = eqx.field(static=True)

    @classmethod
    def of(cls, knots: Times, outputs: slice) -> "Blocks":
        inner = range(len(knots))[outputs]
        # A shorter last block needs a map of its own.
        count = min(_BLOCKS, key=lambda count: -(len(inner) - 1) % count)
        return cls(knots, inner, -(-(len(inner) - 1) // count))

    @property
    def edges(self) -> np.ndarray:
        """The outputs at which blocks begin or end."""
        return np.array([*self.outputs[: -1 : self.length], self.outputs[-1]])

    def coarse_knots(self) -> Times:
        return self.knots[np.unique([0, *self.edges, len(self.knots) - 1])]

    def at_edges(self, coarse: Array) -> Array:
        return coarse[self.outputs.start :][: len(self.edges)]

    def step(self) -> Scalar:
        return (self.knots[self.outputs[-1]] - self.knots[self.outputs[0]]) / (
            len(self.outputs) - 1
        )

    def are_even(self, system: System) -> Flag:
        """Whether only rounding tells the intervals apart."""
        ts = self.knots[self.outputs.start : self.outputs.stop]
        even = ts[0] + self.step() * jnp.arange(len(ts), dtype=ts.dtype)
        rounding = 4 * system.eps * jnp.minimum(system.time_scale, 16 * system.span)
        return largest(ts - even) <= rounding

    def joined(self, inside: Array, coarse: Array) -> Array:
        """A row for each knot, from rows for each block and for the coarse knots."""
        first = self.outputs.start
        rows = inside.reshape(-1, *inside.shape[2:])[: len(self.outputs) - 1]
        return jnp.concatenate([coarse[:first], rows, coarse[first + len(inside) :]])


def _powers(system: System, terms: Terms, blocks: Blocks) -> Array:
    """The frames that take (x, λ) over no step, one step, and so on up to a whole block."""
    K = terms.generator().dense()
    units = balance(K, 1 / system.span, system.symmetric)
    flow = expm(blocks.step() * K * units / units[:, None]) * units[:, None] / units
    advance = lambda power, _: (matmul(flow, power), power)
    powers = scan(advance, identity_like(K), length=blocks.length + 1)[1]
    return powers.reshape(len(powers), -1, len(terms.A), len(K))


def _moving(system: System) -> int:
    return system.size - (0 if system.target is None else len(system.target.C))


def _efforts(terms: Terms, frames: Array) -> Array:
    return jax.vmap(lambda Y: terms.effort(Y[0], Y[1:]))(frames)


def _maps(args: tuple[System, Blocks]) -> tuple[Array, Array]:
    system, blocks = args
    terms = system.terms(system.T).leading(_moving(system))
    powers = _powers(system, terms, blocks)
    return powers, _efforts(terms, powers)


class Filling(eqx.Module):
    """What takes a path at the coarse knots to all of them."""

    system: System
    blocks: Blocks
    coarse: Path
    #: The states that move. A target's multipliers do not.
    moving: int = eqx.field(static=True)
    #: Their powers, and the maps to minus the padded controls that go with them.
    powers: Array
    efforts: Array
    #: Those states and their costates, and minus the controls, at the coarse knots.
    pairs: Array
    coarse_efforts: Array

    @classmethod
    def of(cls, system: System, blocks: Blocks, coarse: Path) -> "Filling":
        moving = _moving(system)
        terms = system.terms(system.T).leading(moving)
        costates = matvec(coarse.P[:, :, :moving], coarse.x[:, None], settled=True)
        pairs = jnp.concatenate([coarse.x[:, None, :moving], costates], axis=1)
        maps = _maps(lax.stop_gradient((system.unstarted(), blocks)))
        return cls(
            system, blocks, coarse, moving, *maps, pairs, _efforts(terms, pairs[..., None])[..., 0]
        )

    def differentiable(self) -> "Filling":
        """Powers that are of no use may have overflowed, so until now they have no derivative."""
        args = self.system.unstarted(), self.blocks
        powers, efforts = known_as((self.powers, self.efforts), _maps, args)
        return dataclasses.replace(self, powers=powers, efforts=efforts)

    def _starts(self) -> Array:
        starts = self.blocks.at_edges(self.pairs)[:-1]
        return starts.reshape(len(starts), -1)

    def _P_after(self, powers: Array, P: Array) -> Array:
        Y = matmul(powers, frame(P).reshape(-1, P.shape[-1]))
        return self.system.tidy(matmul(Y[..., 1:, :, :], inverse(Y[..., :1, :, :], True)))

    def _miss(self, maps: Array, coarse: Array) -> Scalar:
        """Each entry of what the `maps` give is measured against its own size."""
        lengths, starts = np.diff(self.blocks.edges), self._starts()
        found = matvec(maps[lengths].reshape(len(lengths), -1, maps.shape[-1]), starts)
        wanted = self.blocks.at_edges(coarse).reshape(len(lengths) + 1, -1)
        return largest(ratio(largest(found - wanted[1:], 0), largest(wanted, 0)))

    def _P_miss(self) -> Scalar:
        P = self.blocks.at_edges(self.coarse.P)[..., : self.moving, : self.moving]
        found = jax.vmap(self._P_after)(self.powers[np.diff(self.blocks.edges)], P[:-1])
        misses, sizes = (largest(self.system.visible(a), (1, 2, 3)) for a in (found - P[1:], P))
        return largest(ratio(misses, jnp.maximum(sizes[1:], sizes[:-1])))

    def error(self) -> Scalar:
        """Twice the most by which a block misses the next: in P, a state or a control."""
        if self.system.law_only:
            return 2 * self._P_miss()
        in_x = self._miss(self.powers[:, 0], self.pairs[:, 0])
        in_u = self._miss(self.efforts, self.coarse_efforts)
        return 2 * largest(jnp.stack([in_x, in_u, self._P_miss()]))

    def stands(self, error: Scalar, rtol: Scalar) -> Flag:
        """Whether its results are good, in the whole of any batch."""
        report = self.coarse.report
        # A block that took several steps is near a pole.
        whole = report.steps == jnp.sum(jnp.diff(self.blocks.coarse_knots()) > 0)
        sound = (
            report.ok & (report.escape_time == NEVER) & whole & self.blocks.are_even(self.system)
        )
        accurate = (error <= rtol / 8) & (report.error + error <= rtol)
        return ~batch_max(~(sound & accurate))

    def x(self) -> Array:
        x = self.blocks.joined(
            each_times_each(self.powers[:-1, 0], self._starts()), self.pairs[:, 0]
        )
        still = self.coarse.x[0, self.moving :]
        return jnp.concatenate([x, jnp.broadcast_to(still, (len(x), len(still)))], axis=1)

    def effort(self) -> Array:
        return self.blocks.joined(
            each_times_each(self.efforts[:-1], self._starts()), self.coarse_efforts
        )

    def P(self) -> Array:
        system, powers = self.system, self.powers
        if self.moving < system.size:
            powers = _powers(system, system.terms(system.T), self.blocks)
        inside = jax.vmap(self._P_after, (None, 0))(
            powers[:-1], self.blocks.at_edges(self.coarse.P)[:-1]
        )
        return self.blocks.joined(inside, self.coarse.P)
