"""The memory that a solve reserves."""

from lqjax.interior.layout import Layout
from lqjax.interior.scheme.radau import STAGES


def numbers_per_step(layout: Layout) -> int:
    """Those of the matrices that every iteration holds, for each step that the mesh has room for.

    XLA reserves from a twentieth to a half more, so nothing that fits is taken for too large.
    """
    n, m, k = layout.states, layout.controls, layout.costates
    z, v = n + m, n + STAGES * m
    linearised = STAGES * (n + layout.rows + k + m) * z
    condensed = STAGES * (k + m + v) * z + (STAGES * n) ** 2 + (k + STAGES * m) * v
    factors = k * n + (k + STAGES * m) * v
    return linearised + condensed + factors
