"""Sizes that are refused before any work starts."""

import functools
import math
import os
from typing import Any

import jax

#: The most fixed steps that `solve` and `Stepper` accept.
MAX_FIXED_STEPS = 10_000_000
#: The widest stacked matrix, (players + 1) × n, that a method may form in a game.
MAX_DENSE_WIDTH = 2048


@functools.cache
def device_memory(device: Any = None) -> float:
    """Bytes available on a device, or infinity if the platform does not say."""
    stats = (device or jax.local_devices()[0]).memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > device_memory():
        raise ValueError(
            f"{what} would need about {size / 1e9:,.0f} GB of memory, and this device has "
            f"{device_memory() / 1e9:,.0f} GB. {remedy}"
        )
