"""Sizes that are refused before any work starts."""

import numpy as np

from lqjax.tracing.memory import device_memory

#: The most fixed steps that `solve` and `Stepper` accept.
MAX_FIXED_STEPS = 10_000_000
#: The widest stacked matrix, (players + 1) × n, that a method may form in a game.
MAX_DENSE_WIDTH = 2048
#: How many arrays the size of P a solve holds for each of its times, roughly.
COPIES = 6
BY_STRUCTURE = (
    "If each player has a state of their own, use a PopulationGame for identical players, or a "
    "NetworkGame in open loop for agents on a graph."
)


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > device_memory():
        raise ValueError(
            f"{what} would need about {size / 1e9:,.0f} GB of memory, and this device has "
            f"{device_memory() / 1e9:,.0f} GB. {remedy}"
        )


def require_dense(
    players: int, n: int, dtype: np.dtype, remedy: str = BY_STRUCTURE, copies: int = COPIES
) -> None:
    """Refuse a `Game` whose weights would leave no room to solve it."""
    what = f"A dense Game with {players:,} players and matrices {n:,} wide"
    require_memory(copies * players * n**2 * dtype.itemsize, what, remedy)
