"""The paper's method: x and P advance in turn, each with the other and its own clock frozen.

One step of a splitting with weights a₀ b₁ a₁ … bₛ aₛ is a scan over its stages:

    (U, V) ← exp(bᵢh K) (I, P),   P ← VU⁻¹      K = [[A, −S], [−Q, −Aᵀ]] at the state's clock
    x      ← exp(aᵢh (A − SP)) x                A and S at the Riccati equation's clock

`expm` is `jax.scipy.linalg.expm`, with the scaling that it needs to keep all digits. On the CPU a
matrix up to 16 wide takes a series instead, which is as exact.
"""

import abc
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.arrow import dense_apply
from lqjax.linalg.exponential import expm, expm_times
from lqjax.methods import tableau as tables
from lqjax.methods.base import Backward, Marching, Point, Restarts, require_linear, require_narrow
from lqjax.methods.tableau import Tableau
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame, riccati_of
from lqjax.shapes import Count, PerPlayer, Scalar
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import entry

Exponential = Literal["expm", "taylor"] | None

# Past this width of the stacked matrix, games use the structured action unless told otherwise.
_WIDEST_DEFAULT_EXPM = 128


class Alternating(Marching):
    """A method whose stages alternate, with the paper's two time coordinates."""

    @abc.abstractmethod
    def _riccati_map(self, system: System, terms: Terms, h: Scalar, P: PerPlayer) -> PerPlayer:
        """P, advanced by h with `terms` frozen."""

    def _advance(
        self, system: System, shared: Any, point: Point, early: Scalar, late: Scalar
    ) -> Point:
        h = late - early
        a, b = (np.array(weights, system.dtype) for weights in (self.tableau.a, self.tableau.b))
        # Each part's coefficients are read at the time that the other part has reached.
        for_x = system.sample(early + h * np.cumsum(np.insert(b, 0, 0)), late)
        for_P = system.sample(early + h * np.cumsum(a)[:-1], late)

        def state_map(i: Count | int, weight: Scalar, point: Point) -> Point:
            return point._replace(x=expm_times(weight * h * for_x[i].closed_loop(point.P), point.x))

        def stage(point: Point, row: tuple[Count, Scalar, Scalar]) -> tuple[Point, None]:
            i, b_i, a_i = row
            if shared is None:
                P = self._riccati_map(system, for_P[i], b_i * h, point.P)
            else:
                P = riccati_of(dense_apply(entry(shared, i), frame(point.P)))
            return state_map(i + 1, a_i, point._replace(P=P)), None

        point = state_map(0, a[0], point) if a[0] else point
        point, _ = scan(stage, point, (jnp.arange(len(b)), b, a[1:]))
        return point._replace(P=system.tidy(point.P))


class Splitting(Alternating):
    """A splitting with your own coefficients. `SP2`, `SP4` and `SP6` take the same options.

    Args:
        tableau: A `Tableau`.
        exponential: How the Riccati stages are exponentiated. `"expm"` forms the stacked matrix;
            `"taylor"` applies a series to it unformed, at a cost linear in players. The default
            is `"expm"`, except in games where (players + 1) × n exceeds 128.
        restart_every: With fixed steps, take P from the backward pass again after this many.
            `None` is the algorithm as printed, which is unstable on long horizons. `"auto"`
            follows it until errors in P could have grown about 150 times. Variable steps always
            restart.
        backward: The backward pass, run on the same steps. By default it is `Doubling` for
            constant coefficients, and otherwise takes its own steps, close to full precision.
    """

    exponential: Exponential = eqx.field(static=True)

    def __init__(
        self,
        tableau: Tableau,
        *,
        exponential: Exponential = None,
        restart_every: Restarts = 1,
        backward: Backward | None = None,
    ) -> None:
        if not isinstance(tableau, Tableau):
            raise ValueError(f"tableau must be a lqjax.Tableau(a, b, order); got {tableau!r}.")
        if exponential not in (None, "expm", "taylor"):
            raise ValueError(
                f'exponential must be "expm" or "taylor"; got {exponential!r}. A Cayley step '
                "would cost these tableaus their order: for that, use Composition."
            )
        self.tableau, self.exponential = tableau, exponential
        self.restart_every, self.backward = restart_every, backward

    def _check(self, system: System) -> None:
        require_linear(system, type(self).__name__, "Composition(order)")
        if self.exponential == "expm":
            require_narrow(system, 'exponential="expm"', 'exponential="taylor"')
        super()._check(system)

    def _is_dense(self, system: System) -> bool:
        if self.exponential is None:
            return len(system.QT) == 1 or system.width <= _WIDEST_DEFAULT_EXPM
        return self.exponential == "expm"

    def _riccati_map(self, system: System, terms: Terms, h: Scalar, P: PerPlayer) -> PerPlayer:
        K, Y = terms.generator().scaled(h), frame(P)
        return riccati_of(
            dense_apply(expm(K.dense()), Y) if self._is_dense(system) else K.exp_action(Y)
        )

    def _prepare(self, system: System, h: Scalar) -> Array | None:
        """With constant coefficients, all steps share the exponentials of the Riccati stages."""
        if not (system.constant and self._is_dense(system)):
            return None
        weights, which = np.unique(self.tableau.b, return_inverse=True)
        K = system.terms(system.t0).generator().dense()
        return jax.vmap(lambda b: expm(b * h * K))(weights.astype(system.dtype))[which]


class _Published(Splitting):
    """Subclasses repeat `__init__`, or type checkers would derive one from the fields."""

    _tableau: eqx.AbstractClassVar[Tableau]

    def __init__(
        self,
        *,
        exponential: Exponential = None,
        restart_every: Restarts = 1,
        backward: Backward | None = None,
    ) -> None:
        options = dict(exponential=exponential, restart_every=restart_every, backward=backward)
        super().__init__(self._tableau, **options)  # type: ignore[arg-type]


class SP2(_Published):
    """The second-order splitting, with one stage. See `Splitting` for the options."""

    _tableau = tables.STRANG
    __init__ = _Published.__init__


class SP4(_Published):
    """The fourth-order splitting, with six stages. See `Splitting` for the options."""

    _tableau = tables.BLANES_MOAN_4
    __init__ = _Published.__init__


class SP6(_Published):
    """The sixth-order splitting, with ten stages. See `Splitting` for the options."""

    _tableau = tables.BLANES_MOAN_6
    __init__ = _Published.__init__
