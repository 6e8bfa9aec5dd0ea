"""The choices that a solve leaves open."""

from dataclasses import dataclass

import jax

from lqjax.interior.ipm.line_search import FilterSearch, LineSearch


@jax.tree_util.register_static
@dataclass(frozen=True)
class InteriorPoint:
    """The `method` that solves a nonlinear model.

    Attributes:
        line_search: What judges each trial step. It must be hashable.
    """

    line_search: LineSearch = FilterSearch()
