"""Sizes that are refused before any work starts."""

from lqjax.tracing.memory import device_memory

#: The most fixed steps that `solve` and `Stepper` accept.
MAX_FIXED_STEPS = 10_000_000
#: The widest stacked matrix, (players + 1) × n, that a method may form in a game.
MAX_DENSE_WIDTH = 2048


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > device_memory():
        raise ValueError(
            f"{what} would need about {size / 1e9:,.0f} GB of memory, and this device has "
            f"{device_memory() / 1e9:,.0f} GB. {remedy}"
        )
