"""The log of a solve: one line for each iteration."""

from typing import NamedTuple

import jax
import numpy as np

from lqjax.interior.driver import python_drives, show_progress
from lqjax.shapes import Count, Scalar, Vector

_HEADINGS = ("cost", "residual", "violation", "barrier", "step", "shift", "mesh")


class Entry(NamedTuple):
    """An iterate, and the step that was taken from it."""

    #: The iterations of earlier rounds, and of this one.
    earlier: Count
    iteration: Count
    costs: Vector
    residual: Scalar
    violation: Scalar
    barrier: Scalar
    step_length: Scalar
    shift: Scalar
    mesh: Count


def _print(entry: Entry) -> None:
    earlier, iteration, costs, *numbers, mesh = map(np.asarray, entry)
    if earlier + iteration == 1:
        print("iteration", f"{_HEADINGS[0]:>14}", *(f"{word:>9}" for word in _HEADINGS[1:]))
    columns = *(f"{number:9.2e}" for number in numbers), f"{mesh:9d}"
    print(f"{earlier + iteration:9d}", f"{costs.sum():14.7e}", *columns, flush=True)


def log(entry: Entry, verbose: bool) -> None:
    if python_drives():
        _print(entry) if verbose else show_progress(1)
    elif verbose:
        jax.debug.callback(_print, entry)
