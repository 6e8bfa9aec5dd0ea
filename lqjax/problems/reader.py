"""Reads the arguments of a problem: fixes their precision and shapes, and checks their values."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.problems import checks
from lqjax.problems.arrays import as_real, concrete, default_dtype, note_precision, on_device
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.weights import PositiveDefinite
from lqjax.shapes import Scalar
from lqjax.tracing.trees import is_staging

Coefficient = Array | Callable[[Scalar], Array]
#: One coefficient with a leading player axis, or one for each player.
Coefficients = Coefficient | tuple[Coefficient, ...]
#: None stands for a size that the argument itself sets.
Shape = tuple[int | None, ...]

#: The roles that are symmetric. Only in the role "R" must a weight be definite.
_WEIGHTS = ("Q", "QT", "R", "weight")


def _precision(arguments: dict[str, Any]) -> np.dtype:
    """float32 if every array of floats given is that narrow; otherwise JAX's default."""
    narrow = False
    for value in arguments.values():
        for leaf in jax.tree.leaves(value):
            if isinstance(leaf, float) and leaf is not value:
                return default_dtype()
            dtype = getattr(leaf, "dtype", None)
            weak = getattr(leaf, "weak_type", False)
            if isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating) and not weak:
                if dtype.itemsize > 4:
                    return default_dtype()
                narrow = True
    return np.dtype(np.float32) if narrow else default_dtype()


def fit(given: tuple[int, ...], wanted: Shape) -> tuple[int, ...] | None:
    """`wanted` with its free size filled in, if `given` can be read as that in only one way."""
    if len(given) == len(wanted):
        filled = tuple(g if w is None else w for g, w in zip(given, wanted, strict=True))
        return filled if filled == given and 0 not in given else None
    size, fixed = math.prod(given), math.prod(w for w in wanted if w is not None)
    filled = tuple(size // fixed if w is None else w for w in wanted)
    is_line = lambda shape: len(shape) <= 2 and sum(s != 1 for s in shape) <= 1
    return (
        filled
        if size and math.prod(filled) == size and is_line(given) and is_line(filled)
        else None
    )


def spell(shape: Shape) -> str:
    return str(tuple("r" if size is None else size for size in shape)).replace("'", "")


def shape_hint(given: tuple[int, ...], wanted: Shape) -> str:
    """The cure for a shape that is often given by mistake."""
    if len(wanted) == 2 and not given:
        return " A scalar stands only for a 1×1 matrix."
    if len(given) == 1 and wanted == given * 2:
        return " For a diagonal matrix, pass np.diag of that vector."
    if len(given) == len(wanted) + 1 and fit(given[1:], wanted):
        return " If these are samples in time, pass lqjax.Sampled(ts, values)."
    return ""


def trace_function(function: Callable[[Any], Any], name: str, dtype: np.dtype) -> TimeFunction:
    """Record a user's function of time, or explain how to write it for JAX."""

    def checked(t: Scalar) -> Array:
        value = function(t)
        note_precision(value)
        return jnp.asarray(
            as_real(value.value if isinstance(value, PositiveDefinite) else value, name)
        )

    try:
        return record(checked, dtype, name=name)
    except (AttributeError, TypeError, ValueError, jax.errors.JAXIndexError) as error:
        if str(error).startswith(f"{name} must"):
            raise
        raise ValueError(
            f"{name} must be a function that JAX can trace with a scalar t. Write jax.numpy "
            "(jnp.sin, jnp.array) for numpy or math, jnp.where(t < 1, a, b) for `if t < 1`, and "
            f"lqjax.Sampled for tabulated data. Calling it raised {type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]}"
        ) from error


class Reader:
    """Converts the arguments of one problem to one precision."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        note_precision(list(arguments.values()))
        self.dtype = _precision(arguments)
        # Where weight functions are looked at for symmetry: off any special point.
        self.probe_time = 0.382
        #: In discrete time only each step's curvature need be definite, and not R.
        self.discrete = arguments.get("dt") is not None

    def _load(self, value: Any, name: str) -> tuple[Any, tuple[int, ...]]:
        """An array or a recorded function, and its shape."""
        if isinstance(value, PositiveDefinite):
            value = value.value
        checks.require_no_system(value, name)
        if not callable(value):
            array = as_real(value, name)
            return array, array.shape
        function = trace_function(value, name, self.dtype)
        shape = function.program.shapes[0]
        # A module of arrays stays as it is, so that gradients keep its structure.
        if isinstance(value, eqx.Module) and all(map(eqx.is_array, jax.tree.leaves(value))):
            return value, shape
        return function, shape

    def _keep(
        self, value: Any, shape: tuple[int, ...], role: str, label: checks.Label
    ) -> Coefficient:
        """Check a loaded value. `shape` is that of one player's entry."""
        if callable(value):
            # Its values are checked during the solve, at the times that are visited.
            if role in _WEIGHTS and shape[-1] > 1 and not is_staging():
                self._check_symmetry(value, shape, label)
            return value
        if (values := concrete(value)) is not None:
            stack = values.reshape(-1, *shape)
            with np.errstate(over="ignore"):
                checks.require_finite(stack.astype(self.dtype), label)
            if role in _WEIGHTS:
                checks.warn_if_asymmetric(stack, label, self.dtype)
            if role == "R" and not self.discrete:
                checks.require_definite(stack, label, self.dtype)
        return value

    def _check_symmetry(self, function: Any, shape: tuple[int, ...], label: checks.Label) -> None:
        values = concrete(function(np.asarray(self.probe_time, self.dtype)))
        if values is not None and np.isfinite(values).all():
            checks.warn_if_asymmetric(values.reshape(-1, *shape), label, self.dtype)

    def horizon(self, t0: Any, T: Any) -> tuple[Scalar, Scalar | None]:
        start = self.fixed(0 if t0 is None else t0, "t0", ())
        checks.require_finite_horizon(T)
        end = None if T is None else self.fixed(T, "T", ())
        checks.require_horizon(start, end)
        first, last = concrete(start), concrete(end)
        if first is not None and last is not None:
            self.probe_time = float(first + self.probe_time * (last - first))
        return start, end

    def fixed(self, value: Any, name: str, wanted: Shape, role: str = "") -> Array:
        if callable(value):
            raise ValueError(f"{name} must be given as numbers; got a function.")
        return self.one(value, name, wanted, role)[0]

    def breakpoints(self, value: Any) -> Array:
        if value is None or (not callable(value) and as_real(value, "breakpoints").size == 0):
            return on_device(np.zeros(0), self.dtype)
        return self.fixed(value, "breakpoints", (None,))

    def dynamics(self, value: Any) -> tuple[Coefficient, int]:
        """A, and the number of states."""
        loaded, given = self._load(value, "A")
        if (
            not math.prod(given)
            or (math.prod(given) > 1 and given != (given[0],) * 2)
            or len(given) > 2
        ):
            hint = shape_hint(given, (given[-1],) * 2) if len(given) == 3 else ""
            raise ValueError(
                f"A must be a square matrix, of shape (n, n); got shape {given}.{hint}"
            )
        n = given[0] if given else 1
        return self._shaped(loaded, (n, n), (n, n), "A", lambda _: "A"), n

    def _shaped(
        self,
        value: Any,
        full: tuple[int, ...],
        shape: tuple[int, ...],
        role: str,
        label: checks.Label,
    ) -> Any:
        value = self._keep(value, shape, role, label)
        return value if callable(value) else on_device(value.reshape(full), self.dtype)

    def one(
        self, value: Any, name: str, wanted: Shape, role: str = ""
    ) -> tuple[Any, tuple[int, ...]]:
        """A single coefficient, and its shape."""
        loaded, given = self._load(value, name)
        shape = fit(given, wanted)
        if shape is None:
            hint = shape_hint(given, wanted)
            raise ValueError(f"{name} must have shape {spell(wanted)}; got shape {given}.{hint}")
        return self._shaped(loaded, shape, shape or (1,), role or name, lambda _: name), shape

    def among(
        self, value: Any, name: str, shapes: Callable[[tuple[int, ...]], tuple], role: str = ""
    ) -> tuple[Coefficient, tuple[int, ...]]:
        """A coefficient that may have several shapes, and that of one player's entry.

        `shapes(given)` gives the leading axes and that shape, or raises.
        """
        loaded, given = self._load(value, name)
        axes, shape = shapes(given)
        label = partial(checks.player_label, name) if axes else lambda _: name
        return self._shaped(loaded, (*axes, *shape), shape or (1,), role or name, label), shape

    def optional(self, value: Any, name: str, wanted: Shape) -> Coefficient | None:
        return None if is_absent(value) else self.one(value, name, wanted)[0]

    def state_weight(self, value: Any, name: str, n: int) -> Coefficient:
        return self.one(np.zeros((n, n), self.dtype) if is_absent(value) else value, name, (n, n))[
            0
        ]

    def control_weight(self, value: Any, name: str, size: int) -> Coefficient:
        given = np.zeros((size, size), self.dtype) if self.discrete and is_absent(value) else value
        return self.one(given, name, (size, size), "R")[0]

    def control_weights(self, value: Any, sizes: Sequence[int], alone: bool) -> Coefficients:
        """Each player's R, which must be definite if nothing else weighs their control."""
        squares = [(size, size) for size in sizes]
        if alone and not self.discrete:
            return self.each(value, "R", squares)[0]
        given = [None] * len(sizes) if is_absent(value) else value
        return self.each(given, "R", squares, "weight")[0]

    def state_weights(self, value: Any, name: str, n: int, players: int) -> Coefficients:
        given = np.zeros((players, n, n), self.dtype) if is_absent(value) else value
        return self.each(given, name, [(n, n)] * players)[0]

    def each(
        self, value: Any, name: str, wanted: Sequence[Shape] | Shape, role: str = ""
    ) -> tuple[Coefficients, list[tuple[int, ...]]]:
        """One coefficient for each player, and their shapes.

        `wanted` is a list with a shape for each player, or one shape for any number of players.
        """
        role = role or name
        if isinstance(value, list | tuple) and not all(type(v) in (int, float) for v in value):
            return self._listed(value, name, wanted, role)
        loaded, given = self._load(value, name)
        shapes = _for_players(wanted, given[0] if given else 0, name, f"shape {given}")
        if isinstance(value, list | tuple) and len(set(shapes)) > 1:
            return self._listed(value, name, wanted, role)
        shape = fit(given[1:], shapes[0]) if len(set(shapes)) == 1 else None
        if shape is None:
            misfit = next((i for i, s in enumerate(shapes) if not fit(given[1:], s)), 0)
            raise ValueError(
                f"{name} must have a leading player axis, and {checks.player_label(name, misfit)} "
                f"shape {spell(shapes[misfit])}; got shape {given}. Players of different sizes "
                f"go in a list.{shape_hint(given[1:], shapes[misfit])}"
            )
        label = lambda i: checks.player_label(name, i)
        return self._shaped(loaded, (given[0], *shape), shape, role, label), [shape] * given[0]

    def _listed(self, value: Sequence[Any], name: str, wanted: Any, role: str) -> Any:
        shapes = _for_players(wanted, len(value), name, f"{len(value)} entries")
        entries, found = [], []
        for player, (entry, shape) in enumerate(zip(value, shapes, strict=True)):
            if role not in ("B", "R") and is_absent(entry):
                entry = np.zeros(shape, self.dtype)
            entry, fitted = self.one(entry, checks.player_label(name, player), shape, role)
            entries.append(entry)
            found.append(fitted)
        if len(set(found)) == 1 and not any(map(callable, entries)):
            return on_device(as_real(entries, name), self.dtype), found
        return tuple(entries), found

    def each_optional(
        self, value: Any, name: str, wanted: Sequence[Shape], role: str = ""
    ) -> Coefficients | None:
        return None if is_absent(value) else self.each(value, name, wanted, role)[0]

    def discount(self, value: Any, players: int | None = None) -> Array | None:
        """One rate, or with `players` possibly one for each."""
        if is_absent(value):
            return None
        each = players is not None and not callable(value) and as_real(value, "discount").ndim > 0
        return self.fixed(value, "discount", (players,) if each else ())

    def covariance(self, value: Any, n: int) -> Array | None:
        if is_absent(value):
            return None
        matrix = self.fixed(value, "cov0", (n, n), "weight")
        if (values := concrete(matrix)) is not None:
            checks.require_semidefinite(values, "cov0")
        return matrix

    def target(self, xT: Any, CT: Any, n: int, player: int | None = None) -> tuple[Any, Any]:
        """xT and CT; both None if there is no target."""
        label = lambda name: name if player is None else checks.player_label(name, player)
        if xT is None:
            if CT is not None:
                raise ValueError(f"{label('xT')} must be given with {label('CT')}; got None.")
            return None, None
        CT, (rows, _) = self.one(
            np.eye(n, dtype=self.dtype) if CT is None else CT, label("CT"), (None, n)
        )
        xT = np.zeros(rows, self.dtype) if is_absent(xT) else xT
        return self.one(xT, label("xT"), (rows,))[0], CT

    def targets(self, xT: Any, CT: Any, n: int, players: int) -> tuple[Any, Any]:
        """A tuple each of xT and CT, with None for a player who has no target."""

        def entries(value: Any, name: str) -> Sequence[Any]:
            if value is None:
                return [None] * players
            listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            count = len(value) if listed else 0
            _for_players([()] * players, count, name, f"{count} entries")
            return value

        pairs = enumerate(zip(entries(xT, "xT"), entries(CT, "CT"), strict=True))
        xTs, CTs = zip(*(self.target(*pair, n, player) for player, pair in pairs), strict=True)
        return (None, None) if all(x is None for x in xTs) else (xTs, CTs)

    def cross_weights(self, value: Any, sizes: Sequence[int]) -> Any:
        """R_cross: one array or function with two player axes, or a tuple of rows."""
        if is_absent(value):
            return None
        players, wanted = len(sizes), [(r, r) for r in sizes]
        if isinstance(value, list | tuple):
            _for_players(wanted, len(value), "R_cross", f"{len(value)} rows")
            rows = (_without(row, i) for i, row in enumerate(value))
            read = lambda i, row: self.each(row, f"R_cross[{i}]", wanted, "weight")[0]
            return tuple(read(i, row) for i, row in enumerate(rows))
        loaded, given = self._load(value, "R_cross")
        if given[:2] != (players, players) or len(set(sizes)) > 1 or not fit(given[2:], wanted[0]):
            raise ValueError(
                f"R_cross must have shape {(players, players, *wanted[0])}, or be nested lists "
                f"where control sizes differ; got shape {given}."
            )
        label = lambda k: f"R_cross[{k // players}][{k % players}] (player {k // players})"
        return self._shaped(loaded, (players, players, *wanted[0]), wanted[0], "weight", label)


def _for_players(wanted: Any, players: int, name: str, got: str) -> list[Any]:
    shapes = wanted if isinstance(wanted, list) else [wanted] * players
    if players != len(shapes) or not players:
        count = f"each of the {len(shapes)} players" if shapes else "each player"
        raise ValueError(
            f"{name} must have one entry for {count}, in a list or along a leading axis; got {got}."
        )
    return shapes


def _without(row: Any, player: int) -> Any:
    """A row of R_cross with its unused diagonal entry blanked, whatever it held."""
    if not isinstance(row, list | tuple):
        return row
    return [None if column == player else entry for column, entry in enumerate(row)]


def is_absent(value: Any) -> bool:
    """None, or a plain zero, which means the same in any shape."""
    return value is None or (type(value) in (int, float) and value == 0)
