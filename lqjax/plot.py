"""Matplotlib views. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lqjax.crowds.network import NetworkGame
from lqjax.crowds.population import PopulationGame
from lqjax.problems.games import players_of
from lqjax.solving.extension import Extension
from lqjax.solving.solution import Solution
from lqjax.tuning import TuneResult

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("lqjax.plot needs Matplotlib: pip install matplotlib") from error

__all__ = ["controls", "eigenvalues", "gains", "heatmap", "history", "states"]

# With more groups of lines than this, a colour bar replaces the legend.
_LEGEND = 10
_DASHES = ("-", "--", ":", "-.")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _require_plottable(solution: Solution) -> None:
    if solution.ts.ndim > 1:
        raise ValueError(
            "solution must be a single solution; got a batch. Take a member with "
            "jax.tree.map(lambda a: a[i], solution)."
        )
    solution.raise_for_status()


def _draw(
    ax: Axes | None,
    ts: Any,
    groups: Sequence[Any],
    kind: str,
    quantity: str,
    variances: Sequence[Any] | None = None,
    held: bool = False,
) -> Axes:
    """One colour for each group of lines. `variances` give each a band of two deviations. Values
    that are `held` until the next time are drawn as steps."""
    ax, count = _axes(ax), len(groups)
    shades = ScalarMappable(Normalize(0, count - 1), "viridis")
    for i, group in enumerate(groups):
        colour = f"C{i}" if count <= _LEGEND else shades.to_rgba(np.array(i))
        for j, line in enumerate(np.asarray(group).reshape(len(ts), -1).T):
            style = dict(
                color=colour, ls=_DASHES[j % len(_DASHES)], lw=1.5 if count <= _LEGEND else 0.8
            )
            style["drawstyle"] = "steps-post" if held else "default"
            ax.plot(np.asarray(ts), line, label=None if j else f"{kind} {i}", **style)  # type: ignore[arg-type]
            if variances is not None:
                band = 2 * np.sqrt(np.maximum(np.reshape(variances[i], (len(ts), -1))[:, j], 0))
                ax.fill_between(
                    np.asarray(ts),
                    line - band,
                    line + band,
                    color=colour,
                    alpha=0.2,
                    lw=0,
                    step="post" if held else None,
                )
    if count > _LEGEND:
        ax.figure.colorbar(shades, ax=ax, label=kind, ticks=MaxNLocator(integer=True))
    elif count > 1:
        ax.legend(fontsize="small", ncols=1 + count // 6, frameon=False)
    ax.set(xlabel="t", ylabel=quantity)
    return ax


def _by_player(solution: Solution, field: str, ax: Axes | None, quantity: str) -> Axes:
    """Group by player in a game, and by control otherwise."""
    _require_plottable(solution)
    if isinstance(solution._problem, PopulationGame):
        return _of_population(solution, field, ax, quantity)
    sizes = players_of(solution._problem).control_sizes
    kind, sizes = ("player", sizes) if len(sizes) > 1 else ("control", (1,) * sizes[0])
    split = lambda values: np.split(np.asarray(values), np.cumsum(sizes)[:-1], axis=1)
    variances = None
    if field == "u" and solution.covariance is not None:
        variances = split(np.einsum("tri,tij,trj->tr", solution.K, solution.covariance, solution.K))
    groups, held = split(getattr(solution, field)), solution._problem._discrete
    ax = _draw(ax, solution.ts, groups, kind, quantity, variances, held)
    return _with_bounds(ax, solution, field, np.repeat(np.arange(len(sizes)), sizes))


def _of_population(solution: Solution, field: str, ax: Axes | None, quantity: str) -> Axes:
    """Group by player if each has a path, and by entry otherwise."""
    values, variances = np.asarray(getattr(solution, field)), None
    each = field != "K" and values.ndim == 3
    if field != "K" and solution.covariance is not None:
        own = solution._problem._variances(solution, field)
        variances = [own] * values.shape[1] if each else list(own.T)
    kind = "player" if each else "state" if field == "x" else "control"
    return _draw(ax, solution.ts, list(values.swapaxes(0, 1)), kind, quantity, variances)


def _with_bounds(ax: Axes, solution: Solution, field: str, groups: np.ndarray) -> Axes:
    """Add each finite bound on this field of a nonlinear model, in the colour of its group. A soft
    one is dotted."""
    model, ts = solution._problem, np.asarray(solution.ts)
    if field == "K" or not isinstance(model, Extension):
        return ax
    for side in jax.vmap(lambda t: model._bounds(field, t))(ts) or ():
        for bound, group in zip(np.asarray(side).T, groups, strict=True):
            if np.isfinite(bound).any():
                colour, dashes = (
                    _colour(group, groups[-1] + 1),
                    (1, 2) if model._is_soft(field) else (5, 3),
                )
                ax.plot(ts, bound, color=colour, ls=(0, dashes), lw=0.8, alpha=0.7)
    return ax


def _colour(group: int, groups: int) -> str:
    return f"C{group}" if groups <= _LEGEND else "0.5"


def _mark_waypoints(ax: Axes, solution: Solution) -> None:
    """A ring for each row that fixes one state, and a line at the time of any other."""
    if (points := solution._problem._waypoints) is None:
        return
    n, ts, values = solution._problem.n, np.asarray(points.ts), np.asarray(points.values)
    C, (first, last) = np.asarray(points.rows(n)), np.asarray(solution.ts)[[0, -1]]
    counts = np.count_nonzero(C, axis=-1) * ((ts >= first) & (ts <= last))[:, None]
    for state in range(n):
        k, row = np.nonzero((counts == 1) & (C[..., state] != 0))
        if len(k):
            heights = values[k, row] / C[k, row, state]
            ax.plot(ts[k], heights, "o", color=_colour(state, n), fillstyle="none")
    for t in ts[(counts > 1).any(1)]:
        ax.axvline(t, color="0.5", ls=":", lw=0.8)


def _mark_free_start(ax: Axes, solution: Solution) -> None:
    """A diamond where an entry of the start was chosen, and a bar at each of its bounds."""
    model = solution._problem
    for state, bounds in model._free_starts().items() if isinstance(model, Extension) else ():
        style: Any = dict(color=_colour(state, model.n), ls="", clip_on=False)
        finite = bounds[np.isfinite(bounds)]
        ax.plot(np.asarray(solution.ts[0]), np.asarray(solution.x[0, state]), marker="D", **style)
        ax.plot(np.full(len(finite), model.t0), finite, marker="_", ms=12, **style)


def states(solution: Solution, ax: Axes | None = None) -> Axes:
    """The states against time, with any bounds, waypoints and free start.

    Noise adds a band of two standard deviations.
    """
    _require_plottable(solution)
    if isinstance(model := solution._problem, PopulationGame):
        return _of_population(solution, "x", ax, "state x")
    if isinstance(model, NetworkGame):
        each = np.split(np.asarray(solution.x), model.players, axis=1)
        return _draw(ax, solution.ts, each, "player", "state x")
    variances = (
        None if solution.covariance is None else list(np.einsum("tii->it", solution.covariance))
    )
    ax = _draw(ax, solution.ts, list(np.asarray(solution.x).T), "state", "state x", variances)
    _mark_waypoints(ax, solution)
    _mark_free_start(ax, solution)
    return _with_bounds(ax, solution, "x", np.arange(solution.x.shape[-1]))


def controls(solution: Solution, ax: Axes | None = None) -> Axes:
    """The controls against time, with one colour for each player; otherwise as `states`."""
    return _by_player(solution, "u", ax, "control u")


def gains(solution: Solution, ax: Axes | None = None) -> Axes:
    """The entries of K against time, with one colour for each player."""
    return _by_player(solution, "K", ax, "gain K")


def eigenvalues(solution: Solution, ax: Axes | None = None) -> Axes:
    """The eigenvalues of P against time: their real parts, where P is not symmetric."""
    _require_plottable(solution)
    P = np.asarray(solution.P)
    values = np.sort(np.linalg.eigvals(P.reshape(len(P), -1, *P.shape[-2:])).real)[..., ::-1]
    return _draw(ax, solution.ts, list(values.swapaxes(0, 1)), "player", "eigenvalues of P")


def history(result: TuneResult, ax: Axes | None = None) -> Axes:
    """The loss at each iteration of `tune`, on a log scale if it spans decades."""
    ax, losses = _axes(ax), np.asarray(result.history)
    ax.plot(losses, marker=".")
    decades = 0 <= 30 * losses.min() < losses.max()
    ax.set(xlabel="iteration", ylabel="loss", yscale="log" if decades else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def heatmap(
    x: Any,
    y: Any,
    values: Any,
    ax: Axes | None = None,
    *,
    xlabel: str = "",
    ylabel: str = "",
    label: str = "",
) -> Axes:
    """The result of a sweep over a grid. Members that failed are grey.

    Args:
        x: The values along the horizontal axis.
        y: The values along the vertical axis.
        values: Of shape `(len(x), len(y))`, or flattened from that.
        ax: The axes to draw on.
        xlabel: The name of `x`.
        ylabel: The name of `y`.
        label: The name of `values`.
    """
    x, y, values = np.asarray(x), np.asarray(y), np.asarray(values)
    if values.shape not in ((len(x), len(y)), (len(x) * len(y),)):
        raise ValueError(
            f"values must have shape {(len(x), len(y))}, or be flat; got shape {values.shape}."
        )
    ax, shades = _axes(ax), pyplot.get_cmap("viridis").with_extremes(bad="0.8")
    mesh = ax.pcolormesh(x, y, values.reshape(len(x), len(y)).T, shading="nearest", cmap=shades)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
