"""The paper's splittings: x and P advance in turn, each with the other and its clock frozen."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.arrow import dense_apply
from lqjax.linalg.exponential import expm, expm_times
from lqjax.methods import tableau as tables
from lqjax.methods.base import Marching, Point, Restarts
from lqjax.methods.tableau import Tableau
from lqjax.passes.saving import Backward, require_linear, require_narrow
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame, riccati_of
from lqjax.shapes import Count, PerPlayer, Scalar, Tree
from lqjax.tracing.trees import entry

Exponential = Literal["expm", "taylor"] | None

# Past this width of the stacked matrix, games use the structured action unless told otherwise.
_WIDEST_DEFAULT_EXPM = 128


class _Clocks(NamedTuple):
    """The weights of a tableau, and the times, as fractions of a step, at which each stage acts."""

    a: np.ndarray
    b: np.ndarray
    state_times: np.ndarray
    riccati_times: np.ndarray

    @classmethod
    def of(cls, tableau: Tableau, dtype: np.dtype) -> "_Clocks":
        a, b = np.array(tableau.a), np.array(tableau.b)
        return cls(
            *(v.astype(dtype) for v in (a, b, np.append(0, np.cumsum(b)), np.cumsum(a)[:-1]))
        )


class Alternating(Marching):
    """A method whose stages alternate, with the paper's two time coordinates."""

    @abc.abstractmethod
    def _operator(self, system: System, terms: Terms, h: Scalar) -> Tree:
        """What advances P by h with `terms` frozen."""

    @abc.abstractmethod
    def _move_P(self, system: System, operator: Tree, P: PerPlayer) -> PerPlayer:
        """Apply `operator`."""

    def _opens_with_P(self) -> bool:
        """Whether a step begins and ends with the same Riccati stage, not with a stage of x."""
        a, b = self.tableau.a, self.tableau.b
        return a[0] == a[-1] == 0 and b[0] == b[-1]

    def _first(
        self, system: System, shared: Tree, P: PerPlayer, early: Scalar, late: Scalar
    ) -> Tree:
        terms = system.at(early, late)
        if not self._opens_with_P():
            return terms.closed_loop(P)
        if shared is not None:
            return shared[0][0]
        return self._operator(system, terms, self.tableau.b[0] * (late - early))

    def _advance(
        self, system: System, shared: Tree, point: Point, early: Scalar, late: Scalar
    ) -> Point:
        h, clocks = late - early, _Clocks.of(self.tableau, system.dtype)
        a, b, stages = h * clocks.a, h * clocks.b, len(clocks.b)
        for_state = system.sample(early + h * clocks.state_times[1:], late)
        for_P = system.sample(early + h * clocks.riccati_times, late)

        def operator(i: Count) -> Tree:
            if shared is not None:
                return entry(shared[0], entry(shared[1], i))
            return self._operator(system, for_P[i], entry(b, i))

        def state_then_P(i: Count, point: Point) -> Point:
            x = expm_times(entry(a, i) * for_state[i - 1].closed_loop(point.P), point.x)
            last = operator(i)
            return Point(x, self._move_P(system, last, point.P), last)

        def P_then_state(i: Count, point: Point) -> Point:
            P = self._move_P(system, operator(i), point.P)
            F = for_state[i].closed_loop(P)
            return Point(expm_times(entry(a, i + 1) * F, point.x), P, F)

        x, P, first = point
        if first is None:
            first = self._first(system, shared, P, early, late)
        if self._opens_with_P():
            x, P, last = lax.fori_loop(
                1, stages, state_then_P, Point(x, self._move_P(system, first, P), first)
            )
        else:
            x, P, last = lax.fori_loop(
                0, stages, P_then_state, Point(expm_times(a[0] * first, x), P, first)
            )
        return Point(x, system.tidy(P), None if point.first is None else last)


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

    def _prepare(self, system: System, h: Scalar) -> tuple[Array, Array] | None:
        """With constant coefficients: the distinct stage exponentials, and which each stage has."""
        if not (system.constant and self._is_dense(system)):
            return None
        weights = list(dict.fromkeys(self.tableau.b))
        terms, lengths = system.terms(system.t0), h * np.array(weights, system.dtype)
        exponentials = jax.vmap(lambda length: self._operator(system, terms, length))(lengths)
        return exponentials, jnp.array([weights.index(b) for b in self.tableau.b])

    def _operator(self, system: System, terms: Terms, h: Scalar) -> Tree:
        arrow = terms.arrow().scaled(h)
        return expm(arrow.dense()) if self._is_dense(system) else arrow

    def _move_P(self, system: System, operator: Tree, P: PerPlayer) -> PerPlayer:
        Y = frame(P)
        return riccati_of(
            dense_apply(operator, Y) if self._is_dense(system) else operator.exp_action(Y)
        )


class _Published(Splitting):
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


class SP4(_Published):
    """The fourth-order splitting, with six stages. See `Splitting` for the options."""

    _tableau = tables.BLANES_MOAN_4


class SP6(_Published):
    """The sixth-order splitting, with ten stages. See `Splitting` for the options."""

    _tableau = tables.BLANES_MOAN_6
