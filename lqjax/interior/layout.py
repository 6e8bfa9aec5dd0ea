"""The sizes of a problem, the kinds of its rows, and who owns what.

Each player has conditions on all states, and on their own controls. These are stacked: every
player's for x, and then those for u. With one player, such a stack is shaped as z.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import strided_diagonal

WAYPOINT = -1


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    #: The last states are *parameters*: constant, and free at the start. They are the length of a
    #: free horizon, and then a copy of each entry of the start that may be free.
    states: int
    free_horizon: bool
    #: The player of each control, and of each final row. Rows that hold at all times are shared.
    #: Those of waypoints count as final equalities, and have the owner `WAYPOINT`.
    owners: tuple[int, ...]
    final_owners: tuple[int, ...]
    #: The first rows are bounds that no iterate may break: on these entries of z, from above if
    #: the sign is positive.
    bounded: tuple[int, ...]
    signs: tuple[int, ...]
    rows: int
    equalities: int
    #: In a feedback game, the curvature that the laws keep: "costs", "whole" or "best".
    feedback: str | None
    #: The entries of the start that have a copy.
    free_starts: tuple[int, ...] = ()
    #: Whether the path rows may be broken. Each then costs what it exceeds zero by.
    soft: bool = False
    #: Whether time is discrete; see `recursion`.
    discrete: bool = False
    #: So many rows after the hard bounds are on one entry too, where no touch can change that.
    simple: int = 0

    @property
    def parameters(self) -> int:
        return self.free_horizon + len(self.free_starts)

    @property
    def own_states(self) -> int:
        return self.states - self.parameters

    @property
    def copies(self) -> slice:
        return slice(self.states - len(self.free_starts), self.states)

    @property
    def waypoint_rows(self) -> np.ndarray:
        return np.flatnonzero(np.array(self.final_owners) == WAYPOINT)

    @property
    def controls(self) -> int:
        return len(self.owners)

    @property
    def players(self) -> int:
        return self.owners[-1] + 1

    @property
    def is_game(self) -> bool:
        return self.players > 1

    @property
    def costates(self) -> int:
        return self.players * self.states

    @property
    def final_rows(self) -> int:
        return len(self.final_owners)

    @property
    def constrained(self) -> bool:
        """Whether there are rows that an iterate may break."""
        return self.rows + self.final_rows > len(self.bounded)

    @property
    def can_conflict(self) -> bool:
        """Whether there are any that a solution must meet."""
        return bool(self.final_rows or (self.path_rows and not self.soft))

    @property
    def bounds_controls(self) -> bool:
        return any(entry >= self.states for entry in self.bounded)

    @property
    def unclips(self) -> bool:
        """Whether a path holds its controls as they would be without their bounds."""
        return self.bounds_controls and not self.discrete

    @property
    def path_rows(self) -> int:
        """How many rows hold at all times, and may be broken by an iterate."""
        return self.rows - len(self.bounded)

    @property
    def inequalities(self) -> int:
        return self.rows + self.final_rows - self.equalities

    @property
    def owns(self) -> np.ndarray:
        """For each player, which controls are theirs."""
        return np.arange(self.players)[:, None] == self.owners

    @property
    def owns_final(self) -> np.ndarray:
        return np.arange(self.players)[:, None] == np.array(self.final_owners, int)

    def with_copies(self, z: Array) -> Array:
        """z, in which each copy is as the entry that it copies."""
        if not self.free_starts:
            return z
        return z.at[..., self.copies].set(z[..., np.array(self.free_starts)])

    def stacked(self, by_player: Array) -> Array:
        """From each player's vector for all of z."""
        if not self.is_game:
            return by_player[..., 0, :]
        n, ends = self.states, self.states + np.cumsum([0, *self.owns.sum(1)])
        own = [by_player[..., i, ends[i] : ends[i + 1]] for i in range(self.players)]
        return jnp.concatenate([by_player[..., :n].reshape(*own[0].shape[:-1], -1), *own], -1)

    def by_player(self, stack: Array) -> Array:
        """The reverse, with zeros for the others' controls."""
        if not self.is_game:
            return stack[..., None, :]
        x, u = jnp.split(stack, [self.costates], axis=-1)
        x = x.reshape(*x.shape[:-1], self.players, -1)
        return jnp.concatenate([x, jnp.where(self.owns, u[..., None, :], 0)], axis=-1)

    def shared(self, by_z: Array, axis: int = -1) -> Array:
        """The stack of what is the same for all players."""
        if not self.is_game:
            return by_z
        x, u = jnp.split(by_z, [self.states], axis=axis)
        return jnp.concatenate([x] * self.players + [u], axis=axis)

    def of_players(self, numbers: Array) -> Array:
        """The stack that has each player's number in all their places."""
        width = self.states + self.controls
        return self.stacked(jnp.broadcast_to(numbers[:, None], (self.players, width)))

    def diagonal(self, curvature: Array) -> Array:
        """That of a stack's derivative by z, or of its rows for x by x."""
        if not self.is_game:
            return strided_diagonal(curvature)
        n, (x, u) = self.states, jnp.split(curvature, [self.costates], axis=-2)
        x = strided_diagonal(x[..., :n].reshape(*x.shape[:-2], self.players, n, n))
        x = x.reshape(*x.shape[:-2], -1)
        return jnp.concatenate([x, strided_diagonal(u[..., n:])], -1) if u.shape[-2] else x
