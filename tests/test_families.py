"""Seeded draws from families of awkward problems, against SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lqjax as lq

from .oracles import distance

pytestmark = pytest.mark.accuracy

N, T = 3, 2.0
TS = np.linspace(0, T, 11)
FAMILIES = ["zero", "rank one", "vanishing", "switching", "heavy", "close modes", "units"]


def draw(family, seed, dtype):
    """A well-conditioned problem, and the units in which it is to be posed."""
    random = np.random.default_rng([seed, FAMILIES.index(family)])
    normal = lambda *shape: random.normal(size=shape) / np.sqrt(N)
    square = lambda L: L @ L.T
    p = dict(A=normal(N, N), B=normal(N, 2), Q=square(normal(N, N)), QT=square(normal(N, N)))
    p |= dict(R=square(normal(2, 2)) + np.eye(2) / 2, x0=normal(N), x_ref=np.zeros(N))
    if family == "zero":
        p |= {name: np.zeros((N, N)) for name in [("Q",), ("QT",), ("Q", "QT")][seed % 3]}
    if family == "rank one":
        p |= dict(Q=square(normal(N, 1)), QT=seed % 2 * square(normal(N, 1)))
    if family in ("vanishing", "switching"):
        p |= dict(QT=np.zeros((N, N)), power=random.uniform(1, 9), switch=random.uniform(0.2, 1.8))
    if family == "heavy":
        p |= dict(QT=np.diag([10 ** random.uniform(3, 18), seed % 2, 0]), x_ref=3 * normal(N))
    if family == "close modes":
        p["A"] = np.diag(random.normal() + 10 ** random.uniform(-8, -1) * np.arange(N))
    units = 2.0 ** random.integers(-12, 13, N) if family == "units" else np.ones(N)
    return {name: np.asarray(value, dtype) for name, value in p.items()}, units.astype(dtype)


def profile(family, p, t, xp):
    if family == "vanishing":
        return abs(T - t) ** p["power"]
    return xp.where(t < p["switch"], 1.0, 0.0) if family == "switching" else 1.0


def reference(family, p):
    """x and P from the linear form, restarted at each output, for (x − x_ref, 1)."""
    p = {name: value.astype(float) for name, value in p.items()}
    pad = lambda M: np.pad(M, (0, 1))
    A, S = pad(p["A"]), pad(p["B"] @ np.linalg.solve(p["R"], p["B"].T))
    A[:N, N] = p["A"] @ p["x_ref"]
    edges, identity = np.union1d(TS, p.get("switch", 0)), np.eye(2 * N + 2)
    Ps, links = [pad(p["QT"])], []
    for early, late in zip(edges[-2::-1], edges[:0:-1], strict=True):

        def field(t, y, early=early, late=late):
            Q = pad(p["Q"]) * profile(family, p, np.clip(t, early + 1e-13, late - 1e-13), np)
            return (np.block([[A, -S], [-Q, -A.T]]) @ y.reshape(identity.shape)).ravel()

        flow = solve_ivp(field, (late, early), identity.ravel(), "DOP853", rtol=3e-14, atol=1e-16)
        # Scaling the columns of (I, P) changes nothing, and keeps a heavy weight harmless.
        scale = np.diag(1 / np.maximum(1, np.diag(Ps[-1])))
        U, V = np.split(
            flow.y[:, -1].reshape(identity.shape) @ np.vstack([scale, Ps[-1] @ scale]), 2
        )
        Ps.append(V @ np.linalg.inv(U))
        links.append(scale @ np.linalg.inv(U))
    xs = [np.append(p["x0"] - p["x_ref"], 1)]
    for link in links[::-1]:
        xs.append(link @ xs[-1])
    kept = np.isin(edges, TS)
    return np.array(xs)[kept, :N] + p["x_ref"], np.array(Ps[::-1])[kept, :N, :N]


def check(family, seed, dtype, varying):
    p, units = draw(family, seed, dtype)
    weigh = lambda M: M * units * units[:, None]
    Q = weigh(p["Q"])
    if varying or family in ("vanishing", "switching"):
        Q = lambda t, Q=Q: Q * profile(family, p, t, jnp) + 0 * t
    matrices = (p["A"] * units / units[:, None], p["B"] / units[:, None], Q, p["R"])
    rest = dict(QT=weigh(p["QT"]), x0=p["x0"] / units, x_ref=p["x_ref"] / units, T=T)
    solution = lq.solve(lq.Problem(*matrices, **rest), ts=TS)
    x, P = reference(family, p)
    error = max(distance(solution.x, x / units), distance(solution.P, weigh(P)) if P.any() else 0)
    # The reference is good to about 1e-12.
    assert error < max(10 * solution.error, 2e-12), (family, seed, varying)
    assert solution.error < (1e-8 if dtype == np.float64 else 1e-3), (family, seed, varying)


@pytest.mark.every_case
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.full)])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "seeds", [range(3), pytest.param(range(3, 60), marks=pytest.mark.full)], ids=["few", "many"]
)
def test_solved_and_honestly_estimated(family, dtype, seeds):
    for seed in seeds:
        check(family, seed, dtype, varying=len(seeds) > 3 and seed % 4 > 1)
