"""Seeded linear-quadratic problems with bounds on x and u, and their solutions as sparse QPs."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm, solve_continuous_are
from scipy.ndimage import maximum_filter1d

#: The numbers of states, controls and rows of a target. Each is a compiled program.
SHAPES = [(2, 1, 0), (3, 2, 0), (4, 2, 1)]
KINDS = ["dense", "chain", "unstable", "idle", "on a bound", "one way", "chain", "faint"]


class Convex(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    QT: np.ndarray
    T: float
    x0: np.ndarray
    CT: np.ndarray
    xT: np.ndarray
    u_min: np.ndarray
    u_max: np.ndarray
    x_min: np.ndarray
    x_max: np.ndarray


def _plant(random, kind, n, m):
    """A chain of integrators has bounds on x of every order up to its length."""
    A, B = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(n, m))
    if kind == "chain" or (kind != "dense" and random.random() < 0.4):
        A, B = np.eye(n, k=1), np.zeros((n, m))
        for j, links in enumerate(np.array_split(np.arange(n), min(m, n))):
            A[links[-1]], B[links[-1], j] = 0, 1
            A[links[-1], links] = -random.uniform(0, 2, len(links)) * (random.random() < 0.5)
    if kind == "unstable":
        A += (random.uniform(0.3, 1) - np.linalg.eigvals(A).real.max()) * np.eye(n)
    if kind == "one way" and m > 1:
        B[:, 1] = -B[:, 0] * random.uniform(0.5, 2)
        A[:, 0] += random.normal(size=n) / 2
    return A, B


def _with_resting_part(random, n, m):
    """The last state has a control of its own, or else only decays."""
    A, B = _plant(random, "any", n - 1, max(m - 1, 1))
    A = block_diag(A, -random.uniform(0, 1) * (random.random() < 0.6) - 0.2 * (m == 1))
    A[:-1, -1] = random.normal(size=n - 1) * (m == 1)
    return A, block_diag(B, 1.0)[:, :m]


def _regulated(random, A, B, x0, T):
    """The path of a regulator with other weights, which the bounds will admit."""
    (n, m), spread = B.shape, lambda size: np.diag(10 ** random.uniform(-1.5, 1.5, size))
    R = spread(m) * 3
    K = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, spread(n), R))
    step, x = expm((A - B @ K) * T / 2000), [x0]
    for _ in range(2000):
        x.append(step @ x[-1])
    return np.array(x), -np.array(x) @ K.T


def _around(random, path):
    """Bounds that are near `path`, far from it, or absent."""
    shape, size = (2, path.shape[1]), np.abs(path).max(0)
    margin = np.where(size > 0, size, 1) * 10 ** random.uniform(-2, -0.7, shape)
    margin *= random.choice([1, 100, np.inf], shape, p=[0.7, 0.1, 0.2])
    return path.min(0) - margin[0], path.max(0) + margin[1]


def convex_problem(seed, shape=None):
    """It is feasible by construction."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n, m, targets = shape or SHAPES[seed % len(SHAPES)]
    resting = kind in ("idle", "faint")
    A, B = _with_resting_part(random, n, m) if resting else _plant(random, kind, n, m)
    growth = np.linalg.eigvals(A).real.max()
    T = min(10 ** random.uniform(0, 1.5), 8 / max(growth, 1e-9))
    x0 = random.normal(size=n) * 10 ** random.uniform(-1, 1)
    if resting:
        x0[-1] *= 10 ** random.uniform(-6, -1) * (kind == "faint")
    x, u = _regulated(random, A, B, x0, T)
    if kind == "idle":
        x[:, -1], u[:, -1] = 0, u[:, -1] * (m == 1)
    if kind == "one way" and m > 1:
        push = u @ (B[:, 0] @ B) / (B[:, 0] @ B[:, 0])
        u = np.maximum(np.outer(push, B[:, 0] @ B[:, 0] / (B[:, 0] @ B)), 0)
    (u_min, u_max), (x_min, x_max) = _around(random, u), _around(random, x)
    if kind == "one way":
        u_min = np.where(u.min(0) >= 0, 0, u_min)
    if kind == "on a bound":
        x_min, x_max = np.where(x.min(0) == x0, x0, x_min), np.where(x.max(0) == x0, x0, x_max)
    for low, high, path in [(x_min, x_max, x), (u_min, u_max, u)] * resting:
        side = random.integers(3)
        low[-1] = 0 if side == 0 and path[:, -1].min() >= 0 else low[-1]
        high[-1] = 0 if side == 1 and path[:, -1].max() <= 0 else high[-1]
    Q, R = np.diag(10 ** random.uniform(-1, 1, n)), np.diag(10 ** random.uniform(-0.5, 0.5, m))
    R *= 10 ** random.uniform(-2.5, 0.5)
    QT = np.eye(n) * random.choice([0, 1, 30])
    CT = random.normal(size=(targets, n)) * (np.arange(n) < n - resting)
    return Convex(A, B, Q, R, QT, T, x0, CT, CT @ x[-1], u_min, u_max, x_min, x_max)


def _on_grid(p, ts):
    """The best u that is linear between `ts`, with exact dynamics and costs."""
    (n, m), h, count = p.B.shape, np.diff(ts), len(ts) - 1
    k, wide = n + m, n + 2 * m
    F = np.zeros((wide, wide))
    F[:n, :k], F[n:k, k:] = np.hstack([p.A, p.B]), np.eye(m)
    # From (x, u) at both ends of a step to (x, u, u′) at its start.
    lift = np.tile(np.eye(wide, 2 * k), (count, 1, 1))
    lift[:, k:] = (np.eye(m, 2 * k, k + n) - np.eye(m, 2 * k, n)) / h[:, None, None]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    spans = h[:, None, None, None] * np.append((nodes + 1) / 2, 1)[:, None, None]
    flow = term = np.eye(wide)
    for order in range(1, 14):
        term = term @ F / order
        flow = flow + spans**order * term
    z = (flow @ lift[:, None])[:, :, :k]
    forms = np.einsum("s,q,sqij->sij", h, weights, z[:, :4].mT @ block_diag(p.Q, p.R) @ z[:, :4])
    forms[-1, k : k + n, k : k + n] += 2 * p.QT
    both = (k * np.arange(count)[:, None] + np.arange(2 * k)).ravel()
    unknowns = sparse.eye_array(k * (count + 1), format="csr")
    ends, blocks = unknowns[both], lambda a: sparse.bsr_array((a, range(count), range(count + 1)))
    H = ends.T @ blocks(forms) @ ends
    equal = [blocks(z[:, 4, :n] - np.eye(n, 2 * k, k)) @ ends, unknowns[:n]]
    equal.append(sparse.csr_array(p.CT) @ unknowns[k * count : k * count + n])
    sides = np.r_[p.x_max, p.u_max], -np.r_[p.x_min, p.u_min]
    limits = np.concatenate([np.tile(side, count + 1) for side in sides])
    finite = np.flatnonzero(np.isfinite(limits))
    rows = sparse.vstack([*equal, sparse.vstack([unknowns, -unknowns], "csr")[finite]], "csc")
    size = np.abs(p.x0).max() or 1
    right = np.r_[np.zeros(n * count), p.x0, p.xT, limits[finite]] / size
    cones = [clarabel.ZeroConeT(len(right) - len(finite)), clarabel.NonnegativeConeT(len(finite))]
    options = clarabel.DefaultSettings()
    options.verbose, options.max_threads = False, 1
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = 1e-11
    upper = sparse.triu(H, format="csc")
    found = clarabel.DefaultSolver(upper, np.zeros(H.shape[0]), rows, right, cones, options).solve()
    assert str(found.status) in ("Solved", "AlmostSolved"), found.status
    return found.obj_val * size**2, size * np.reshape(found.x, (-1, k))


def best(p, steps=1200):
    """The least cost, and x and u at 101 even times. A coarse solve says where steps belong."""
    ts = np.linspace(0, p.T, steps // 3)
    u = _on_grid(p, ts)[1][:, len(p.A) :]
    bends = np.abs(np.diff(u, 2, axis=0)).max(1) ** 0.5 + 1e-100
    density = maximum_filter1d(np.r_[bends[0], bends], 5)
    place = np.r_[0, np.cumsum(density + density.mean())]
    ts = np.interp(np.linspace(0, place[-1], steps), place, ts)
    cost, z = _on_grid(p, ts)
    return cost, np.stack([np.interp(np.linspace(0, p.T, 101), ts, own) for own in z.T], 1)
