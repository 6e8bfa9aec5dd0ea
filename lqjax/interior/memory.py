"""The memory that a solve reserves."""

from lqjax.interior.layout import Layout


def numbers_per_step(layout: Layout, stages: int) -> int:
    """Those of the matrices that every iteration holds, for each step that the mesh has room for.

    XLA reserves from a twentieth to a half more, so nothing that fits is taken for too large.
    """
    n, m, k = layout.states, layout.controls, layout.costates
    z, v = n + m, n + stages * m
    linearised = stages * (n + layout.rows + k + m) * z
    condensed = stages * (k + m + v) * z + (stages * n) ** 2 + (k + stages * m) * v
    factors = k * n + (k + stages * m) * v
    return linearised + condensed + factors
